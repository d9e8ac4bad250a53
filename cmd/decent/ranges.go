package main

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/cmd/internal/token"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// freeRanges picks a new network's prefixes, at random so that two networks can be
// linked later. The IPv6 one is a unique local prefix (RFC 4193).
func freeRanges() (v4, v6 netip.Prefix, err error) {
	routes, err := localRoutes()
	if err != nil {
		return v4, v6, err
	}
	// A route this wide is a default route, or half of one.
	routes = slices.DeleteFunc(routes, func(route netip.Prefix) bool { return route.Bits() < 8 })
	ula := [16]byte{0xfd}
	rand.Read(ula[1:6])
	// The low parts of 10/8 are what home routers and container tools like best.
	for _, block := range []struct{ first, low, count int }{{10, 112, 112}, {172, 20, 11}, {100, 64, 64}} {
		for _, i := range mathrand.Perm(block.count) {
			if v4 = netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(block.first), byte(block.low + i)}), 16); !slices.ContainsFunc(routes, v4.Overlaps) {
				return v4, netip.PrefixFrom(netip.AddrFrom16(ula), 48), nil
			}
		}
	}
	return v4, v6, errors.New("this host has routes to every private range that a network could use; write a configuration by hand, with an overlay of your choice")
}

// forThisHost leaves IPv6 out of an invitation where the host has it turned off.
func forThisHost(inv token.Invitation) token.Invitation {
	off, err := os.ReadFile("/proc/sys/net/ipv6/conf/default/disable_ipv6")
	if runtime.GOOS == "linux" && (err != nil || strings.TrimSpace(string(off)) != "0") {
		is6 := func(eid wire.EID) bool { return eid.Prefix().Addr().Is6() }
		inv.EIDs, inv.Overlay = slices.DeleteFunc(slices.Clone(inv.EIDs), is6), slices.DeleteFunc(slices.Clone(inv.Overlay), is6)
	}
	return inv
}
