package main

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/xtr"
)

// sealing is the IV and the tag of an encrypted packet.
const sealing = 12 + 16

func TestATransferCrossesA1300ByteLinkWithAndWithoutICMP(t *testing.T) {
	for family, on := range families {
		for _, icmp := range []string{"with ICMP", "without"} {
			t.Run(family+" "+icmp, func(t *testing.T) {
				t.Parallel()
				w := newNetwork(t)
				w.chain(1300, on)
				settings := w.seeded(1)
				if icmp == "without" { // all but neighbour discovery, which is IPv6's ARP
					for _, router := range []int{51, 52} {
						firewall(t, w.hosts[router], "output", "meta l4proto icmp drop")
						firewall(t, w.hosts[router], "output", "icmpv6 type 0-129 drop")
					}
				} else { // so that it is ICMP that does the work
					firewall(t, w.hosts[51], "forward", "udp dport 4342 meta length > 500 drop")
				}
				a, b := w.startPair(settings, settings)
				transfer(t, a.Host, b.Host, eid4(2), 10e6)
				transfer(t, b.Host, a.Host, eid6(1), 10e6)
				want := map[string]int{"IPv4": 1300 - 36 - sealing, "IPv6": 1300 - 56 - sealing}[family]
				a.await("find the exact MTU", func(s xtr.Status) bool { return len(s.Paths) == 1 && s.Paths[0].MTU == want })

				// 1,280 bytes of IPv6, and IPv4 that may be fragmented, arrive all the same.
				run(t, a.Host, "ping", "-c1", "-Mdo", "-s1232", eid6(2).String())
				run(t, a.Host, "ping", "-c2", "-i0.2", "-s3000", eid6(2).String()) // the first teaches the host the MTU
				run(t, a.Host, "ip", "route", "flush", "cache")
				run(t, b.Host, "ip", "route", "flush", "cache")
				run(t, a.Host, "ping", "-c1", "-Mdont", "-s1372", eid4(2).String())
			})
		}
	}
}

func TestTheSenderIsToldWhenTheLocalLinkIsTooSmall(t *testing.T) {
	w := newNetwork(t)
	w.subnet(1, 1350, 1, 2)
	w.rloc = func(n int) netip.Addr { return on4(1, n) }
	a, b := w.startPair(w.seeded(1), w.seeded(1))
	transfer(t, a.Host, b.Host, eid4(2), 1e6)
	if route := run(t, a.Host, "ip", "route", "get", eid4(2).String()); !strings.Contains(route, fmt.Sprint("mtu ", 1350-36-sealing)) {
		t.Errorf("the host's route is %s", route)
	}
}
