// Package locator finds the addresses at which other nodes can reach this host.
package locator

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Documentation addresses, which only a default route leads to. Nothing is sent there.
var faraway = []netip.Addr{netip.MustParseAddr("198.51.100.255"), netip.MustParseAddr("2001:db8:ffff::1")}

// Find returns at most one address of each family: the one that the host would use
// towards the first of peers that it can reach, or else towards the Internet, or
// else the first on any interface. It never returns one that inOverlay claims.
func Find(network decent.Network, peers []netip.Addr, inOverlay func(netip.Addr) bool) ([]netip.Addr, error) {
	var candidates []netip.Addr
	for _, to := range slices.Concat(peers, faraway) {
		candidates = append(candidates, network.SourceFor(to))
	}
	var found []netip.Addr
	for _, addr := range append(candidates, interfaceAddrs()...) {
		taken := slices.ContainsFunc(found, func(other netip.Addr) bool { return other.Is4() == addr.Is4() })
		if addr.IsGlobalUnicast() && !taken && !inOverlay(addr) {
			found = append(found, addr)
		}
	}
	if len(found) == 0 {
		return nil, errors.New(`this host has no address that other nodes could reach; connect it, or set rlocs, as in rlocs = ["127.0.0.2"]`)
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return found, nil
}

func interfaceAddrs() []netip.Addr {
	var all []netip.Addr
	links, _ := net.Interfaces() // without them, the routes must do
	for _, link := range links {
		if link.Flags&net.FlagRunning == 0 {
			continue
		}
		addrs, _ := link.Addrs() // a link that just vanished has none
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				all = append(all, prefix.Addr())
			}
		}
	}
	return all
}
