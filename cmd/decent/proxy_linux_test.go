package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/cmd/internal/echo"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func TestAMemberReachesAPlainServerThroughAPETRIfBothAreConfigured(t *testing.T) {
	for family, on := range families {
		t.Run(family, func(t *testing.T) {
			w := newNetwork(t)
			w.chain(1500, on) // so that the default route in the tunnel covers the PETR's RLOC
			server4, server6 := w.behind(11, "203.0.113.10/24", w.hosts[2]), w.behind(12, "2001:db8:99::10/64", w.hosts[2])
			before := hostState(w.hosts[1])
			member, petr := w.startPair(w.seeded(2)+fmt.Sprintf("[proxy]\npetrs = %q\npetr-routes = [\"0.0.0.0/0\", \"::/0\"]", on(2, 2)), w.seeded(2))
			must(listenUDP(t, member.Host, eid4(1), 0).WriteToUDPAddrPort(nil, netip.MustParseAddrPort("203.0.113.10:9")))
			petr.awaitDrop("not-our-eid")

			check(t, petr.Stop())
			w.start(2, w.seeded(1)+"[proxy]\nserve-petr = [\"0.0.0.0/0\", \"2001:db8:99::/64\"]").awaitMapped(eid6(1))
			transfer(t, member.Host, server4, addr("203.0.113.10"), 5e6)
			transfer(t, member.Host, server6, addr("2001:db8:99::10"), 5e6)
			member.wantUnreachable(eid4(99)) // an overlay address never goes out there
			if drops := must(member.Status(t.Context())).Drops; drops["tunnel-loop"] > 0 {
				t.Errorf("it dropped %v", drops)
			}
			if member.Kill(); hostState(w.hosts[1]) != before {
				t.Errorf("the host is left with\n%s", hostState(w.hosts[1]))
			}
		})
	}
}

func TestAPlainHostReachesAnEIDThroughAPITRIfBothAreConfigured(t *testing.T) {
	w := newNetwork(t)
	plain := w.behind(11, "203.0.113.10/24", w.host(2))
	check(t, w.host(1).AddRoute(prefix("203.0.113.0/24"), rloc4(2))) // replies go natively
	member, pitr := w.startPair(w.seeded(1), w.seeded(1))
	if _, err := plain.Ping(eid4(1), patience); !errors.Is(err, echo.ErrUnreachable) {
		t.Errorf("without a PITR, got %v", err)
	}
	check(t, pitr.Stop())
	pitr = w.start(2, w.seeded(1)+"[proxy]\nserve-pitr = true")
	pitr.awaitMapped(eid4(1))
	must(listenUDP(t, plain, addr("203.0.113.10"), 0).WriteToUDPAddrPort(nil, netip.AddrPortFrom(eid4(1), 9)))
	member.awaitProblem("source-outside-overlay", "192.0.2.2 sends packets from 203.0.113.10")

	check(t, member.Stop())
	member = w.start(1, w.seeded(2)+"[proxy]\npitrs = \"192.0.2.2\"")
	pitr.awaitMapped(eid4(1))
	transfer(t, plain, member.Host, eid4(1), 5e6)
}

func TestAnOverlayThatCoversTheUnderlayNeverTunnelsTheTunnel(t *testing.T) {
	for family, on := range families {
		for name, overlay := range map[string]string{"everything": `"0.0.0.0/0", "::/0"`, "the RLOCs": `"10.77.0.0/16", "fd00:77::/64", "198.18.0.0/15", "2001:db8::/32"`} {
			t.Run(family+" "+name, func(t *testing.T) {
				w := newNetwork(t)
				w.chain(1500, on)
				settings := "overlay = [" + overlay + "]\n" + w.ownZone(2)
				a := w.start(1, settings+fmt.Sprintf("dns-listen = %q", on(1, 1)))
				tap := sniffTunnel(t, a.Host, "lisp0")
				b := w.start(2, "overlay = ["+overlay+"]\n"+pullSection+w.askingDNS(1))
				a.awaitRegistered()
				b.awaitRegistered()
				transfer(t, a.Host, b.Host, eid4(2), 1e6)
				b.ping(eid6(1))
				for _, frame := range tap.frames() {
					if d, isUDP := parseDatagram(frame); isUDP {
						t.Fatalf("a packet from %v to %v entered the tunnel", d.from, d.to)
					}
				}
			})
		}
	}
}

func TestTwoInstancesWithTheSameAddressesNeverSeeEachOthersPackets(t *testing.T) {
	w, nodes := newNetwork(t), map[int]node{}
	for n := 1; n <= 2; n++ { // instance-ID 1 is on the hosts 1 and 2, and 2 on the hosts 21 and 22
		nodes[n] = w.start(n, fmt.Sprintf("eids = [\"[1]%v\", \"[2]%[1]v\"]\noverlay = [\"[1]10.77.0.0/16\", \"[2]10.77.0.0/16\"]\n%s"+
			"[[instance]]\nid = 2\ndevice = \"blue\"\nnamespace = %q", eid4(n), w.seeded(1), w.bareHost(20+n).NamespacePath()))
	}
	for _, each := range nodes {
		each.await("hold all four EIDs", func(s xtr.Status) bool { return len(withoutNames(s.Mappings)) == 5 })
	}
	taps := map[int]sniffer{0: sniffTunnel(t, w.hosts[2], "lisp0"), 20: sniffTunnel(t, w.hosts[22], "blue")}
	underlay := sniff(t, w.hosts[2], "eth0")
	for base, id := range map[int]uint32{0: 1, 20: 2} {
		transfer(t, w.hosts[base+1], w.hosts[base+2], eid4(2), 1e6)
		ping(t, w.hosts[base+2], eid4(1))
		isSYN := func(frame []byte) bool { return frame[14]>>4 == 4 && frame[14+9] == 6 && frame[14+20+13]&2 != 0 }
		if own, other := taps[base].frames(), taps[20-base].frames(); !slices.ContainsFunc(own, isSYN) || slices.ContainsFunc(other, isSYN) {
			t.Errorf("instance-ID %d: %d packets on its device, and %d on the other", id, len(own), len(other))
		}
		if !slices.Contains(underlay.headersFrom(rloc4(1)), wire.DataHeader{HasInstance: true, Instance: id, KeyID: 1}) {
			t.Errorf("no packet had instance-ID %d", id)
		}
	}
}
