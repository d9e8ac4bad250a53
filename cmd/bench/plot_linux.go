package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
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
	return netip.AddrFrom4([4]byte{10, byte(p) * 8, 0, byte(side + 1)})
}

func (p plot) overlay() netip.Prefix { return netip.PrefixFrom(p.inner(near), 13).Masked() }

// behind is the upper half of the overlay, for subnets behind the far node.
func (p plot) behind() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(p)*8 + 4, 0, 0}), 14)
}

func (p plot) nthSubnet(n int) wire.EID {
	return wire.PrefixEID(0, netip.PrefixFrom(nthAddress(p.behind(), 2*n), 31))
}

func (p plot) device() string { return fmt.Sprintf("tunnel%d", p) }
