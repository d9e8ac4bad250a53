// Package locator finds the addresses at which other nodes can reach this host, and
// notices when they may have changed.
package locator

import (
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Documentation addresses, which only a default route leads to. Nothing is sent there.
var faraway = []netip.Addr{netip.MustParseAddr("198.51.100.255"), netip.MustParseAddr("2001:db8:ffff::1")}

// inward matches the interfaces that container and virtual-machine tools make.
var inward = regexp.MustCompile(`^(docker|podman|cni|flannel|cali|cilium|kube|lxcbr|lxdbr|incusbr|virbr|vboxnet|vmnet|br-[0-9a-f]{12}$)`)

// Find returns at most one address of each family: the one that the host would use
// towards the first of peers that it can reach, or else towards the Internet, or else
// the first on a real interface. A bridge that no such route leads through counts only
// if there is nothing else. It never returns one that inOverlay claims.
func Find(network decent.Network, peers []netip.Addr, inOverlay func(netip.Addr) bool) ([]netip.Addr, error) {
	var found []netip.Addr
	add := func(addr netip.Addr) {
		taken := slices.ContainsFunc(found, func(other netip.Addr) bool { return other.Is4() == addr.Is4() })
		if addr.IsGlobalUnicast() && !taken && !inOverlay(addr) {
			found = append(found, addr)
		}
	}
	plain, bridged, containers := interfaceAddrs()
	for _, to := range peers { // a container network may happen to cover a peer's address
		if source := network.SourceFor(to); !slices.Contains(containers, source) {
			add(source)
		}
	}
	for _, to := range faraway {
		add(network.SourceFor(to))
	}
	for _, addr := range plain {
		add(addr)
	}
	if len(found) == 0 {
		for _, addr := range bridged {
			add(addr)
		}
	}
	if len(found) == 0 {
		return nil, errors.New(`this host has no address that other nodes could reach; connect it, or set rlocs, as in rlocs = ["127.0.0.2"]`)
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return found, nil
}

func interfaceAddrs() (plain, bridged, containers []netip.Addr) {
	links, _ := net.Interfaces() // without them, the routes must do
	virtual := virtualLinks()
	for _, link := range links {
		list := &plain
		switch {
		case inward.MatchString(link.Name):
			list = &containers
		case link.Flags&net.FlagRunning == 0:
			continue
		case virtual[link.Index]:
			list = &bridged
		}
		addrs, _ := link.Addrs() // a link that just vanished has none
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				*list = append(*list, prefix.Addr())
			}
		}
	}
	return plain, bridged, containers
}
