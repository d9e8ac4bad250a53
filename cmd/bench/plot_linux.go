package main

import (
	"errors"
	"fmt"
	"net/netip"
)

// The two hosts. Load goes from the near one to the far one.
const (
	near = iota
	far
)

// A plot is the addresses of one contender, so that all can be up at once on the same hosts.
type plot byte

func (b *bench) newPlot() (plot, error) {
	b.plots++
	p := plot(b.plots)
	return p, errors.Join(
		b.hosts[near].PutAddress(b.cables[near], netip.PrefixFrom(p.outer(near), 24)),
		b.hosts[far].PutAddress(b.cables[far], netip.PrefixFrom(p.outer(far), 24)),
	)
}

func (p plot) outer(side int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(p), byte(side + 1)})
}

func (p plot) inner(side int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(p) * 4, 0, byte(side + 1)})
}

func (p plot) overlay() netip.Prefix { return netip.PrefixFrom(p.inner(near), 14).Masked() }

// subnet is the upper half of the overlay.
func (p plot) subnet() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(p)*4 + 2, 0, 0}), 15)
}

func (p plot) device() string { return fmt.Sprintf("tunnel%d", p) }
