package main

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	appPort         = 5000
	multicastRoutes = "[tunnel]\nmulticast-routes = [\"232.0.0.0/5\", \"ff3e::/16\"]\n"
)

// join has an application on the node's host join a group, for one source if that is set.
func (n node) join(source, group netip.Addr) *net.UDPConn {
	conn := listenUDP(n.t, n.Host, netip.PrefixFrom(group, 0).Masked().Addr(), appPort)
	var member interface {
		JoinGroup(*net.Interface, net.Addr) error
		JoinSourceSpecificGroup(*net.Interface, net.Addr, net.Addr) error
	} = ipv6.NewPacketConn(conn)
	if group.Is4() {
		member = ipv4.NewPacketConn(conn)
	}
	device, at := &net.Interface{Index: must(n.Netlink.LinkByName("lisp0")).Attrs().Index}, &net.UDPAddr{IP: group.AsSlice()}
	if source.IsValid() {
		check(n.t, member.JoinSourceSpecificGroup(device, at, &net.UDPAddr{IP: source.AsSlice()}))
	} else {
		check(n.t, member.JoinGroup(device, at))
	}
	return conn
}

// awaitReceivers waits until the node finds this many RLOCs for a group.
func (n node) awaitReceivers(group netip.Addr, want int) {
	n.t.Helper()
	eid := wire.HostEID(0, group).AsGroup()
	n.await(fmt.Sprintf("find %d receivers of %v", want, eid), func(xtr.Status) bool {
		result, err := n.Lookup(n.t.Context(), eid)
		return err == nil && len(result.RLOCs) == want
	})
}

// wantEachOnce sends ten numbered packets, and expects each receiver to get just those.
func wantEachOnce(t *testing.T, sender *net.UDPConn, group netip.Addr, receivers ...*net.UDPConn) {
	t.Helper()
	for i := range byte(10) {
		must(sender.WriteToUDPAddrPort([]byte{i}, netip.AddrPortFrom(group, appPort)))
	}
	for _, receiver := range receivers {
		var got []byte
		check(t, receiver.SetReadDeadline(time.Now().Add(patience)))
		for buffer := make([]byte, 1); ; got = append(got, buffer[0]) {
			if len(got) == 10 { // a copy would be right behind
				check(t, receiver.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
			}
			if _, err := receiver.Read(buffer); err != nil {
				break
			}
		}
		if slices.Sort(got); !slices.Equal(got, []byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}) {
			t.Errorf("a receiver got %v", got)
		}
	}
}

func TestMulticastReachesEachJoinedReceiverOnceAndNobodyElse(t *testing.T) {
	for _, system := range []string{"push", "pull"} {
		for group, eid := range map[netip.Addr]func(int) netip.Addr{addr("239.77.0.1"): eid4, addr("ff3e::77"): eid6} {
			t.Run(system+" "+group.String(), func(t *testing.T) {
				t.Parallel()
				w := newNetwork(t)
				nodes := map[int]node{}
				for n := 1; n <= 4; n++ {
					nodes[n] = w.start(n, map[string]string{"push": w.seeded(1), "pull": w.ownZone(1)}[system]+multicastRoutes)
				}
				anySource, oneSource := nodes[2].join(netip.Addr{}, group), nodes[3].join(eid(1), group)
				nodes[1].awaitReceivers(group, 1)
				nodes[1].await("hold both joins", func(s xtr.Status) bool {
					return len(slices.DeleteFunc(s.Mappings, func(m xtr.Mapping) bool { return m.EID.Prefix().Addr() != group })) == 2
				})
				sender, bystander, leaver := listenUDP(t, nodes[1].Host, eid(1), 0), sniff(t, w.host(4), "eth0"), sniff(t, w.host(2), "eth0")
				wantEachOnce(t, sender, group, anySource, oneSource)

				check(t, anySource.Close())
				nodes[1].awaitReceivers(group, 0)
				nodes[1].await("stop sending to the one that left", func(xtr.Status) bool {
					leaver.frames()
					wantEachOnce(t, sender, group, oneSource)
					return len(leaver.headersFrom(rloc4(1))) == 0
				})
				if got := bystander.headersFrom(rloc4(1)); len(got) > 0 {
					t.Errorf("a node that joined nothing got %d packets", len(got))
				}
			})
		}
	}
}

func TestAnUnderlayGroupCarriesOneCopyForAllReceivers(t *testing.T) {
	for underlay, rloc := range map[string]func(int) netip.Addr{"239.255.77.1": rloc4, "ff15::77": rloc6} {
		t.Run(underlay, func(t *testing.T) {
			w, group := newNetwork(t), addr("239.77.0.1")
			w.rloc = rloc
			nodes := w.startPush(3, w.seeded(1)+multicastRoutes+fmt.Sprintf("encryption = \"off\"\nunderlay-group = %q", underlay))
			receivers := []*net.UDPConn{nodes[2].join(netip.Addr{}, group), nodes[3].join(netip.Addr{}, group)}
			for _, each := range nodes {
				each.awaitReceivers(group, 1)
			}
			for _, n := range []int{2, 3} {
				nodes[n].await("register its join", func(s xtr.Status) bool { return len(s.Registrations) == 2*5 })
			}
			tap := sniff(t, w.host(1), "eth0")
			wantEachOnce(t, listenUDP(t, nodes[1].Host, eid4(1), 0), group, receivers...)
			for _, d := range tap.datagrams(wire.DataPort) {
				if d.from.Port() != wire.DataPort && d.to.Addr() != addr(underlay) {
					t.Errorf("a copy went to %v", d.to)
				}
			}
		})
	}
}

func TestAnApplicationThatLeavesTheSeedGroupsAddressDoesNotTakeTheNodeWithIt(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(2, w.seeded(1))
	check(t, nodes[2].join(netip.Addr{}, addr(group)).Close())
	later := nodes[2].join(netip.Addr{}, addr("239.77.0.1"))
	nodes[1].awaitReceivers(addr("239.77.0.1"), 1)
	check(t, later.Close())
	w.converge(patience, nodes, group, 1, 2)
}
