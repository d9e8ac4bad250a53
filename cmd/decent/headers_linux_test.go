package main

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/net/ipv4"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func (d datagram) tos() uint8 {
	if ip, is4 := d.outer.(*layers.IPv4); is4 {
		return ip.TOS
	}
	return d.outer.(*layers.IPv6).TrafficClass
}

func TestTTLDSCPAndECNAreCarriedOutAndIn(t *testing.T) {
	const expedited, ect0, congested = 0xb8, 2, 3
	for family, on := range families {
		t.Run(family, func(t *testing.T) {
			w := newNetwork(t)
			w.chain(1500, on)
			a, b := w.startPair(w.seeded(1), w.seeded(1))
			a.ping(eid4(2))
			firewall(t, w.hosts[51], "forward", "udp dport 4341 ip ecn set ce")
			// "ip6 ecn set ce" writes the header's second byte alone, which has no effect on Linux 7.3.
			firewall(t, w.hosts[51], "forward", "meta nfproto ipv6 udp dport 4341 @nh,0,16 set @nh,0,16 | 0x30")
			outside, arrived, delivered := sniff(t, a.Host, "eth0"), sniff(t, b.Host, "eth0"), sniffTunnel(t, b.Host, "lisp0")
			sender, receiver := listenUDP(t, a.Host, eid4(1), 0), listenUDP(t, b.Host, eid4(2), 9)
			check(t, ipv4.NewConn(sender).SetTTL(20))
			for _, tos := range []int{expedited, expedited | ect0} {
				check(t, ipv4.NewConn(sender).SetTOS(tos))
				must(sender.WriteToUDPAddrPort([]byte{1}, netip.AddrPortFrom(eid4(2), 9)))
			}
			must(receiver.Read(make([]byte, 1)))
			if outer := outside.datagrams(wire.DataPort); !slices.ContainsFunc(outer, func(d datagram) bool { return d.ttl() == 20 && d.tos() == expedited|ect0 }) {
				t.Errorf("the outer headers are %+v", outer)
			}
			if !slices.ContainsFunc(arrived.datagrams(wire.DataPort), func(d datagram) bool { return d.tos() == expedited|congested }) {
				t.Fatal("the lab's router marked no packet as congested")
			}
			if inner := delivered.datagrams(9); len(inner) != 1 || inner[0].ttl() != 18 || inner[0].tos() != expedited|congested {
				t.Errorf("the delivered packets are %+v", inner)
			}
			b.awaitDrop("congestion-without-ecn")
		})
	}
}

func TestWithoutOffloadsTheUDPChecksumIsZeroAndIsAccepted(t *testing.T) {
	for family, rloc := range map[string]func(int) netip.Addr{"IPv4": rloc4, "IPv6": rloc6} {
		t.Run(family, func(t *testing.T) {
			w := newNetwork(t)
			w.rloc = rloc
			a, b := w.startPair(w.seeded(1)+"[tunnel]\noffload = false", w.seeded(1))
			tap := sniff(t, a.Host, "eth0")
			transfer(t, a.Host, b.Host, eid6(2), 1e6)
			transfer(t, b.Host, a.Host, eid4(1), 1e6)
			for _, d := range tap.datagrams(wire.DataPort) {
				if d.from.Port() != wire.DataPort && (d.checksum == 0) != (d.from.Addr() == rloc(1)) {
					t.Fatalf("a packet from %v has the checksum %d", d.from, d.checksum)
				}
			}
			if output, _ := a.decent("status", "--all"); !strings.Contains(output, "without offloads") {
				t.Errorf("its status is\n%s", output)
			}
		})
	}
}

func hops(t *testing.T, output string) string {
	t.Helper()
	var found []string
	for _, match := range regexp.MustCompile(`(?m)^ *\d+ +(\S+)`).FindAllStringSubmatch(output, -1) {
		found = append(found, match[1])
	}
	return strings.Join(found, " ")
}

func TestTracerouteShowsAllThreeSegments(t *testing.T) {
	for family, c := range map[string]struct{ here, there, want string }{
		"IPv4": {"10.1.0.10/24", "10.2.0.10/24", "10.1.0.11 198.18.1.51 198.18.3.52 10.77.0.2 10.2.0.10"},
		"IPv6": {"fd00:1::10/64", "fd00:2::10/64", "fd00:1::11 2001:db8:1::51 2001:db8:3::52 fd00:77::2 fd00:2::10"},
	} {
		t.Run(family, func(t *testing.T) {
			w := newNetwork(t)
			w.chain(1500, families[family])
			here, target := w.behind(11, c.here, w.hosts[1]), prefix(c.there).Addr()
			w.behind(12, c.there, w.hosts[2])
			settings := func(n int, lan string) string {
				return fmt.Sprintf("overlay = [\"10.0.0.0/8\", \"fd00::/16\"]\neids = [%q, %q, %q]\n", eid4(n), eid6(n), prefix(lan).Masked()) + w.seeded(1)
			}
			w.startPair(settings(1, c.here), settings(2, c.there))
			ping(t, here, target)
			if got := hops(t, run(t, here, "traceroute", "-n", "-q1", "-N1", "-m8", target.String())); got != c.want {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
		})
	}
}

func TestAnExplicitPathLeadsThroughAReencapsulatingRouter(t *testing.T) {
	w := newNetwork(t)
	a, b := w.startPair(w.seeded(1), w.seeded(1)+locator(rloc4(2), 1, 100)+`via = "192.0.2.3"`)
	rtr := w.start(3, w.seeded(1)+"[proxy]\nreencapsulate = true")
	rtr.awaitMapped(eid4(2))
	firewall(t, b.Host, "input", "ip saddr 192.0.2.1 udp sport != 4341 udp dport 4341 drop")
	transfer(t, a.Host, b.Host, eid4(2), 5e6)
	if got := hops(t, run(t, a.Host, "traceroute", "-n", "-q1", "-N1", "-m4", eid4(2).String())); got != "192.0.2.3 10.77.0.2" {
		t.Errorf("the hops are %s", got)
	}
}

func TestATunnelRunsInsideATunnelButNoDeeper(t *testing.T) {
	w, ends := newNetwork(t), map[int]node{}
	outer, _ := w.startPair(serving(1, "10.1.0.0/24")+w.seeded(1), serving(2, "10.2.0.0/24")+w.seeded(1))
	for n := 1; n <= 2; n++ { // a second network, whose RLOCs are EIDs of the first
		w.behind(10+n, fmt.Sprintf("10.%d.0.10/24", n), w.host(n))
		ends[n] = w.start(10+n, fmt.Sprintf("rlocs = \"10.%d.0.10\"\neids = \"10.99.0.%[1]d\"\noverlay = \"10.99.0.0/24\"\n%sseeds = \"10.1.0.10\"\n", n, pushSection)+inClear)
	}
	ends[1].awaitMapped(addr("10.99.0.2"))
	ends[2].awaitMapped(addr("10.99.0.1"))
	transfer(t, ends[1].Host, ends[2].Host, addr("10.99.0.2"), 5e6)

	at := netip.AddrPortFrom(addr("10.99.0.2"), wire.DataPort)
	must(listenUDP(t, ends[1].Host, addr("10.99.0.1"), 0).WriteToUDPAddrPort(must(wire.Datagram{From: at, To: at}.AppendBinary(wire.DataHeader{}.Append(nil))), at))
	outer.awaitDrop("too-many-lisp-headers")
}

func TestTwoReencapsulatingRoutersNeitherLoopNorHideASmallMTU(t *testing.T) {
	w := newNetwork(t)
	a, b := w.startPair(w.seeded(1), w.seeded(1)+locator(rloc4(2), 1, 1)+"via = \"192.0.2.3\"\n"+locator(rloc6(2), 1, 1)+`via = "192.0.2.4"`)
	for n := 3; n <= 4; n++ {
		w.start(n, fmt.Sprintf("rlocs = [%q, %q]\n", rloc4(n), rloc6(n))+w.seeded(1)+"[tunnel]\nmtu = 1300\n[proxy]\nreencapsulate = true").awaitMapped(eid4(2))
		check(t, w.host(n).Sysctl("net.ipv4.ip_forward", "0"))
		firewall(t, w.host(n), "input", "ip saddr { 192.0.2.3, 192.0.2.4 } udp sport != 4341 udp dport 4341 drop")
	}
	for range 20 { // flows, to take both ways
		transfer(t, a.Host, b.Host, eid4(2), 1e5)
	}
}
