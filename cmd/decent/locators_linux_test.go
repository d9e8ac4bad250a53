package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func locator(address netip.Addr, priority, weight int) string {
	return fmt.Sprintf("[[locator]]\naddress = %q\npriority = %d\nweight = %d\n", address, priority, weight)
}

// multihomed gives host 1 two links to a router, on subnets 1 and 3, and host 2 one.
func (w *network) multihomed(on func(s, n int) netip.Addr) (firstLink *lab.LAN) {
	w.router(51)
	firstLink = w.subnet(1, 1500, 1, 51)
	w.subnet(3, 1500, 1, 51)
	w.subnet(2, 1500, 2, 51)
	w.gateway(1, 1, 51)
	w.gateway(1, 3, 51)
	w.gateway(2, 2, 51)
	w.rloc = func(n int) netip.Addr { return on(n, n) }
	return firstLink
}

// startPair runs nodes 1 and 2 of a push network, and waits until each knows the other.
func (w *network) startPair(first, second string) (node, node) {
	w.t.Helper()
	a, b := w.start(1, first), w.start(2, second)
	a.awaitMapped(eid4(2))
	b.awaitMapped(eid4(1))
	return a, b
}

func received(h *lab.Host, link string) uint64 {
	return must(h.Netlink.LinkByName(link)).Attrs().Statistics.RxBytes
}

// A stream is a TCP connection that is kept busy.
type stream struct {
	t    *testing.T
	read func([]byte) (int, error)
}

func newStream(t *testing.T, from, to *lab.Host, at netip.Addr) stream {
	client, server := connect(t, from, to, at)
	go func() {
		for block := make([]byte, 20_000); ; time.Sleep(2 * time.Millisecond) {
			if _, err := client.Write(block); err != nil {
				return
			}
		}
	}()
	return stream{t, server.Read}
}

// awaitOn reads until a megabyte has come in by a link, and returns how long that took.
func (s stream) awaitOn(h *lab.Host, link string) time.Duration {
	s.t.Helper()
	start, before := time.Now(), received(h, link)
	for buffer := make([]byte, 1<<16); received(h, link)-before < 1e6; {
		_, err := s.read(buffer)
		if check(s.t, err); time.Since(start) > patience {
			s.t.Fatalf("the stream does not use %s", link)
		}
	}
	return time.Since(start)
}

// The three seconds follow from the probes' timers and TCP's, not from speed.
func TestCuttingOneOfTwoLinksMovesATransferAndItComesBack(t *testing.T) {
	for family, on := range families {
		for _, how := range []string{"silently", "with loss of carrier"} {
			t.Run(family+" "+how, func(t *testing.T) {
				t.Parallel()
				w := newNetwork(t)
				lan, router := w.multihomed(on), w.hosts[51]
				a, b := w.startPair(w.seeded(2)+locator(on(1, 1), 1, 100)+locator(on(3, 1), 2, 100), w.seeded(2))
				connected := func(up bool) error { return lan.SetConnected(a.Host, up) }
				if how != "silently" {
					connected = func(up bool) error { return lan.SetPlugged(a.Host, up) }
				}
				down, up := newStream(t, b.Host, a.Host, eid4(1)), newStream(t, a.Host, b.Host, eid6(2))
				down.awaitOn(a.Host, "eth0")
				up.awaitOn(router, "eth0")

				check(t, connected(false))
				moved := down.awaitOn(a.Host, "eth1") + up.awaitOn(router, "eth1")
				b.await("see the path down", func(s xtr.Status) bool {
					return how != "silently" || slices.ContainsFunc(s.Paths, func(p xtr.PathStatus) bool { return p.Remote == on(1, 1) && !p.Up })
				})
				check(t, connected(true))
				back := down.awaitOn(a.Host, "eth0") + up.awaitOn(router, "eth0")
				if t.Logf("moved in %v, and back in %v", moved, back); moved > 3*time.Second {
					t.Error("that is too slow")
				}
			})
		}
	}
}

func TestWeightsSplitFlowsAndEachFlowKeepsItsLocatorAndPort(t *testing.T) {
	w := newNetwork(t)
	w.multihomed(on4)
	a, b := w.startPair(w.seeded(2)+inClear+locator(on4(1, 1), 1, 75)+locator(on4(3, 1), 1, 25), w.seeded(2)+inClear) // so that flows can be told apart
	b.ping(eid4(1))
	b.await("measure both paths", func(s xtr.Status) bool {
		return len(s.Paths) == 2 && s.Paths[0].RTTMillis > 0 && s.Paths[1].RTTMillis > 0
	})
	const flows = 1000
	tap, sender := sniff(t, b.Host, "eth0"), listenUDP(t, b.Host, eid4(2), 0)
	firewall(t, a.Host, "input", "iifname lisp0 udp dport 1000-1999 drop")
	for i := range 2 * flows {
		must(sender.WriteToUDPAddrPort([]byte{1}, netip.AddrPortFrom(eid4(1), uint16(1000+i%flows))))
		if i%100 == 99 { // so that the device's queue does not overflow
			b.ping(eid4(1))
		}
	}
	ways, heavy, ports := map[uint16]string{}, 0, map[uint16]bool{}
	for _, d := range tap.datagrams(wire.DataPort) {
		const size = 8 + 20 + 8 + 1
		for packet := range slices.Chunk(d.payload, size) { // a train is seen whole
			inner, err := wire.DecodeDatagram(packet[min(wire.DataHeaderSize, len(packet)):])
			if err != nil {
				continue
			}
			way, flow := fmt.Sprint(d.from, d.to), inner.To.Port()
			if earlier, seen := ways[flow]; seen && earlier != way {
				t.Fatalf("a flow went %s and %s", earlier, way)
			} else if !seen && d.to.Addr() == on4(1, 1) {
				heavy++
			}
			ways[flow], ports[d.from.Port()] = way, true
		}
	}
	share := 100 * float64(heavy) / float64(len(ways))
	if t.Logf("%.1f%% of %d flows, from %d ports", share, len(ways), len(ports)); len(ways) < flows*95/100 || share < 70 || share > 80 || len(ports) < 4 {
		t.Fail()
	}
}

const lanOverlay = "overlay = [\"10.77.0.0/16\", \"fd00:77::/64\", \"10.1.0.0/24\", \"10.2.0.0/24\"]\n"

func serving(n int, subnet string) string {
	return lanOverlay + fmt.Sprintf("eids = [%q, %q]\n", eid4(n), subnet)
}

func TestAHostBehindOneNodeReachesAHostBehindAnother(t *testing.T) {
	w := newNetwork(t)
	a, _ := w.startPair(serving(1, "10.1.0.0/24")+w.seeded(1), serving(2, "10.2.0.0/24")+w.seeded(1))
	check(t, a.Sysctl("net.ipv4.ip_forward", "0"))
	a.awaitProblem("forwarding-off", "10.1.0.0/24")
	here, there := w.behind(11, "10.1.0.10/24", w.host(1)), w.behind(12, "10.2.0.10/24", w.host(2))
	ping(t, here, addr("10.2.0.10"))
	transfer(t, here, there, addr("10.2.0.10"), 10e6)
}

func TestTwoNodesServeOneSubnetAndEitherMayDie(t *testing.T) {
	w := newNetwork(t)
	server := w.behind(11, "10.1.0.10/24", w.host(2), w.host(1)) // it answers through node 2
	preferred, _ := w.startPair(serving(1, "10.1.0.0/24")+w.seeded(1), serving(2, "10.1.0.0/24")+w.seeded(1)+locator(rloc4(2), 2, 100))
	client := w.start(3, lanOverlay+w.seeded(2))
	client.await("learn of both", func(s xtr.Status) bool {
		return strings.Contains(held(s.Mappings), "10.1.0.0/24 [192.0.2.1 192.0.2.2]")
	})
	flow := newStream(t, client.Host, server, addr("10.1.0.10"))
	flow.awaitOn(preferred.Host, "eth0")
	preferred.Kill()
	t.Logf("moved in %v", flow.awaitOn(w.host(2), "lisp0"))
	client.awaitProblem("locator-silent", "192.0.2.1")
}

func TestWithoutSubscriptionsAnSMRStillUpdatesAMapCache(t *testing.T) {
	w := newNetwork(t)
	settings := w.ownZone(1) + "subscribe = false\n"
	nodes := w.startAll(3, settings)
	nodes[2].ping(eid4(3))
	nodes[2].await("use the path", func(s xtr.Status) bool { return len(s.Paths) > 0 })
	nodes[3].Kill()
	moved := w.start(4, "eids = \"10.77.0.3\"\n"+settings)
	moved.awaitRegistered()
	w.start(3, "eids = \"10.77.0.33\"\n"+settings) // gets packets that are not its own, and says so
	nodes[2].await("follow the move", func(xtr.Status) bool {
		_, err := nodes[2].Ping(eid4(3), 100*time.Millisecond)
		return err == nil
	})
}

func TestNodesWithOnlyASharedSubnetReachTheOverlayAndBounceNothing(t *testing.T) {
	w := newNetwork(t)
	w.behind(11, "10.1.0.10/25", w.host(1), w.host(2)) // half of what they register
	var gateway node
	for n := 1; n <= 2; n++ {
		gateway = w.start(n, "overlay = \"10.0.0.0/8\"\neids = \"10.1.0.0/24\"\n"+w.seeded(1))
	}
	client := w.start(3, "overlay = \"10.0.0.0/8\"\neids = \"10.77.0.3\"\n"+w.seeded(1))
	client.await("learn of both", func(s xtr.Status) bool { return strings.Contains(held(s.Mappings), "[192.0.2.1 192.0.2.2];") })
	gateway.awaitMapped(eid4(3))
	gateway.ping(eid4(3))
	gateway.wantUnreachable(addr("10.1.0.200"))
}
