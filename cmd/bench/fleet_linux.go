package main

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// A fleet is numbered nodes that have a LAN, or a simulation, to themselves.
var (
	fleetRLOCs = netip.MustParsePrefix("198.18.0.0/15")
	fleetEIDs  = netip.MustParsePrefix("10.0.0.0/8")
)

func fleetRLOC(n int) netip.Addr { return nthAddress(fleetRLOCs, n+1) }
func fleetEID(n int) wire.EID    { return wire.HostEID(0, nthAddress(fleetEIDs, n+1)) }

// A fleetSystem is a mapping system whose first nodes are its seed or its servers.
type fleetSystem struct{ name, section string }

func fleetPush() fleetSystem {
	return fleetSystem{"push", fmt.Sprintf("[push]\ngroup = %q\nseeds = [%q]\n", pushGroup, fleetRLOC(0))}
}

func fleetPull(servers int) fleetSystem {
	var quoted []string
	for n := range servers {
		quoted = append(quoted, strconv.Quote(fleetRLOC(n).String()))
	}
	const format = "[pull]\nsuffix = \"bench.example\"\nmodulus = 16\nservers = [%s]\nreplicas = %d\n"
	return fleetSystem{"pull", fmt.Sprintf(format, strings.Join(quoted, ", "), min(servers, 2))}
}

func (b *bench) fleetConfig(n int, system fleetSystem) string {
	return fmt.Sprintf("key = %q\nrlocs = [%q]\neids = [%q]\noverlay = [%q]\n%s", b.key, fleetRLOC(n), fleetEID(n), fleetEIDs, system.section)
}

// addFleet makes hosts that share a new LAN.
func (b *bench) addFleet(name string, size int) ([]*lab.Host, error) {
	lan, err := b.lab.AddLAN(underlayMTU)
	if err != nil {
		return nil, err
	}
	hosts := make([]*lab.Host, size)
	for n := range hosts {
		if hosts[n], err = b.lab.AddHost(fmt.Sprint(name, n)); err != nil {
			return nil, err
		}
		if err := lan.Attach(hosts[n], netip.PrefixFrom(fleetRLOC(n), fleetRLOCs.Bits())); err != nil {
			return nil, err
		}
	}
	return hosts, introduce(hosts)
}

// introduce spares the hosts ARP. A real switch copies each broadcast for nothing;
// this one would take the nodes' cores for it.
func introduce(hosts []*lab.Host) error {
	var ports []*netlink.LinkAttrs
	for _, host := range hosts {
		link, err := host.Netlink.LinkByName("eth0")
		if err != nil {
			return err
		}
		ports = append(ports, link.Attrs())
	}
	for n, host := range hosts {
		for other, port := range ports {
			neighbour := netlink.Neigh{LinkIndex: ports[n].Index, State: netlink.NUD_PERMANENT, IP: fleetRLOC(other).AsSlice(), HardwareAddr: port.HardwareAddr}
			if err := host.Netlink.NeighAdd(&neighbour); err != nil {
				return err
			}
		}
	}
	return nil
}

// findsNode fails unless a look-up gives the right address for node n.
func findsNode(ctx context.Context, lookUp func(context.Context, wire.EID) (xtr.LookupResult, error), n int) error {
	result, err := lookUp(ctx, fleetEID(n))
	if err == nil && !slices.Equal(result.RLOCs, []netip.Addr{fleetRLOC(n)}) {
		return fmt.Errorf("%v is said to be at %v", fleetEID(n), result.RLOCs)
	}
	return err
}

func peakMiB(nodes ...*lab.Node) (float64, error) {
	var all tunnel
	for _, node := range nodes {
		all.processes = append(all.processes, node.Process)
	}
	return all.peakMiB()
}
