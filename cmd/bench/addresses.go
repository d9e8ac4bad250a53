package main

import (
	"encoding/binary"
	"net/netip"
)

// nthAddress counts from the start of an IPv4 prefix.
func nthAddress(p netip.Prefix, n int) netip.Addr {
	addr := p.Addr().As4()
	binary.BigEndian.PutUint32(addr[:], binary.BigEndian.Uint32(addr[:])+uint32(n))
	return netip.AddrFrom4(addr)
}

// scatteredAddress gives each n its own address, all over an IPv4 prefix.
// Consecutive ones would pack a trie and suit a cache better than real ones do.
func scatteredAddress(p netip.Prefix, n int) netip.Addr {
	bits := 32 - p.Bits()
	mask, x := uint32(1)<<bits-1, uint32(n)
	for range 2 { // each step can be undone, so no two meet
		x = x * 0x9e3779b1 & mask
		x ^= x >> (bits / 2)
	}
	return nthAddress(p, int(x))
}
