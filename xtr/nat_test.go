package xtr_test

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A nat keeps ports, lets in only what answers a packet of the last half minute, and
// has one host behind it.
type nat struct {
	decent.Network
	public netip.Addr
}

type natSocket struct {
	decent.Socket
	holes *sync.Map // netip.AddrPort to time.Time
}

func (n nat) ListenUDP(local netip.AddrPort) (decent.Socket, error) {
	socket, err := n.Network.ListenUDP(netip.AddrPortFrom(n.public, local.Port()))
	return natSocket{socket, new(sync.Map)}, err
}

func (s natSocket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	s.holes.Store(to, time.Now())
	return s.Socket.WriteToUDPAddrPort(b, to)
}

func (s natSocket) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	for {
		n, from, err := s.Socket.ReadFromUDPAddrPort(b)
		if opened, ok := s.holes.Load(from); err != nil || ok && time.Since(opened.(time.Time)) < 30*time.Second {
			return n, from, err
		}
	}
}

// hide runs node n behind a NAT at its usual address. All such nodes have the same private one.
func (w *world) hide(n int, settings string) *node {
	w.t.Helper()
	hidden := w.prepare(n, "rlocs = \"192.168.1.2\"\n"+settings)
	hidden.via = nat{w.net, rloc(n)}
	hidden.restart()
	return hidden
}

func (n *node) wantFindsHidden(other *node) {
	n.w.t.Helper()
	s := other.Status()
	n.wantAnswer(s.EIDs[0].String(), fmt.Sprintf("%v -> [%v]", s.EIDs[0], s.NAT.NodeRLOC))
}

func TestNodesBehindNATsAreFullMembersAndOutliveARelay(t *testing.T) {
	eachTrust(t, func(t *testing.T, w *world, settings func(int) string) {
		w.serve(rloc(1), rloc(2), rloc(3))
		nodes := w.startEach(3, settings)
		time.Sleep(warmUp)
		var private []decenttest.Packet
		for _, p := range w.record(func() {
			nodes[4], nodes[5] = w.hide(4, settings(4)), w.hide(5, settings(5))
			time.Sleep(time.Second)
		}) {
			if p.To.Addr().IsPrivate() {
				private = append(private, p)
			}
		}
		check := func(members ...int) {
			for _, n := range members {
				nodes[n].wantFindsHidden(nodes[4])
				nodes[n].wantFindsHidden(nodes[5])
				nodes[n].wantFinds(members[0])
			}
		}
		check(1, 2, 3, 4, 5)
		time.Sleep(fullOrShort(10*time.Minute, 4*time.Minute))
		check(1, 2, 3, 4, 5)
		for _, each := range nodes {
			each.wantNoProblem()
		}
		status := nodes[4].Status().NAT
		if len(private) > 0 || len(status.Relays) != 2 || !slices.Equal(status.Public, []netip.AddrPort{netip.AddrPortFrom(rloc(4), wire.DataPort)}) {
			t.Fatalf("got %+v, and %d packets to a private address", status, len(private))
		}

		dead := int(status.Relays[0].As4()[3])
		nodes[dead].crash()
		time.Sleep(fullOrShort(10*time.Minute, 4*time.Minute))
		check(slices.DeleteFunc(upTo(5), func(n int) bool { return n == dead })...)
		if relays := nodes[4].Status().NAT.Relays; len(relays) != 2 || slices.Contains(relays, rloc(dead)) {
			t.Errorf("its relays are %v", relays)
		}
	})
}

func TestAFirewallWithoutANATHidesANodeToo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(2, seeded(1))
		walled := w.prepare(3, seeded(1))
		walled.via = nat{w.net, rloc(3)}
		walled.restart()
		time.Sleep(2 * time.Second)
		nodes[2].wantFindsHidden(walled)
		time.Sleep(10 * time.Minute)
		walled.wantFinds(1, 2)
		nodes[2].wantNoProblem()
	})
}

func TestMembersOfDifferentFamiliesOrWithABrokenRouteRegisterThroughARelay(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.net.SetFilter(func(p decenttest.Packet) bool {
			return !slices.Contains([][2]netip.Addr{{rloc(2), rloc(3)}, {rloc(3), rloc(2)}}, [2]netip.Addr{p.From.Addr(), p.To.Addr()})
		})
		w.start(1, "rlocs = [\"192.0.2.1\", \"2001:db8::1\"]\n"+seeded(1))
		a, b := w.start(2, seeded(1)), w.start(3, seeded(1))
		six := w.start(4, "rlocs = \"2001:db8::4\"\n"+pushSection+"seeds = \"2001:db8::1\"")
		for _, wait := range []time.Duration{5 * time.Second, 30 * time.Minute} {
			time.Sleep(wait)
			a.wantFinds(3)
			b.wantFinds(2)
			six.wantFinds(2, 3)
			a.wantAnswer(host(4), host(4)+"/32 -> [2001:db8::4]")
		}
	})
}

func TestAMemberThatDoesNotRelayPassesNothingOn(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		seed := w.start(1, seeded(1)+"[relay]\nserve = false")
		a, b := w.hide(2, seeded(1)), w.hide(3, seeded(1))
		time.Sleep(10 * time.Second)
		a.wantProblem("no-relay", "no member relays")
		if a.wantFinds(1); a.finds(3) || seed.Status().NAT.RelayedBytes > 0 {
			t.Errorf("it has relayed: %s", a.held())
		}
		w.start(4, seeded(1))
		w.within(3*time.Minute, "they meet through a willing one", func() bool { return a.finds(3) && b.finds(2) })
	})
}

func TestAClonedNodeBehindANATIsReportedToo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		relay, original := w.start(1, seeded(1)), w.hide(2, seeded(1))
		time.Sleep(time.Minute)
		clone := &node{w: w, config: original.config, disk: original.disk.Clone(), via: nat{w.net, rloc(3)}}
		clone.restart()
		time.Sleep(30 * time.Second)
		relay.wantProblem("same-identity", "192.0.2.3")
		original.wantProblem("same-identity", "192.0.2.3")
		clone.wantProblem("same-identity", "192.0.2.2")
	})
}

func TestAMemberBehindAFixedNATIsToldToNameItsPublicAddressAndThenServesAsASeed(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		start := func(settings string) *node {
			cloud := w.prepare(1, "rlocs = \"10.0.0.5\"\n"+pushSection+settings)
			cloud.via = fixedNAT{w.net, rloc(1)}
			cloud.restart()
			return cloud
		}
		cloud, joiner := start(""), w.start(2, seeded(1))
		time.Sleep(time.Second)
		cloud.wantProblem("unknown-address", "192.0.2.1")
		cloud.stop()
		cloud = start("[[locator]]\naddress = \"10.0.0.5\"\npublic = \"192.0.2.1\"")
		w.within(20*time.Second, "they meet", func() bool { return cloud.finds(2) && joiner.finds(1) })
		joiner.wantFinds(1)
	})
}

type fixedNAT nat

func (n fixedNAT) ListenUDP(local netip.AddrPort) (decent.Socket, error) {
	return n.Network.ListenUDP(netip.AddrPortFrom(n.public, local.Port()))
}

func TestIdleNodesBehindNATsSendFewKeepalives(t *testing.T) {
	skipIfShort(t)
	simulate(t, func(t *testing.T, w *world) {
		w.startAll(2, seeded(1))
		for n := 3; n <= 10; n++ {
			w.hide(n, seeded(1))
		}
		time.Sleep(5 * time.Minute)
		bytes, small := map[netip.Addr]int{}, 0
		for _, p := range w.record(func() { time.Sleep(time.Hour) }) {
			if bytes[p.From.Addr()] += 24 * p.Size(); p.From.Addr() == rloc(3) && p.Size() < 100 {
				small++
			}
			if p.From.Addr().Compare(rloc(3)) >= 0 && p.To.Addr().Compare(rloc(3)) >= 0 {
				t.Fatalf("%v punches a hole to %v, with no traffic", p.From, p.To)
			}
		}
		t.Logf("a hidden node sends %.2f MB a day and %d keepalives an hour; the relays %.2f and %.2f MB",
			float64(bytes[rloc(3)])/1e6, small, float64(bytes[rloc(1)])/1e6, float64(bytes[rloc(2)])/1e6)
		if small == 0 || small > 2*3600/18 {
			t.Fail()
		}
	})
}
