package main

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// The ways in which a NAT picks ports.
const (
	keepsPorts  = ""
	randomPorts = "fully-random"
)

// A home is a LAN behind a NAT that drops what was not asked for. Every home has the
// same private subnet, as real ones do.
type home struct {
	w      *network
	router *lab.Host
	lan    *lab.LAN
}

// home makes host n a NAT on the network's LAN.
func (w *network) home(n int, ports string) home {
	h := home{w, w.forwarding(w.host(n)), must(w.lab.AddLAN(1500))}
	check(w.t, h.lan.Attach(h.router, prefix("192.168.1.1/24")))
	run(w.t, h.router, "nft", "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname eth0 masquerade "+ports)
	for _, hook := range []string{"input", "forward"} {
		firewall(w.t, h.router, hook, "iifname eth0 meta nfproto ipv4 ct state new drop")
	}
	return h
}

// connect plugs host n in, which is made if it is new.
func (h home) connect(n, last int) {
	if h.w.hosts[n] == nil {
		h.w.bareHost(n)
	}
	check(h.w.t, h.lan.Attach(h.w.hosts[n], prefix(fmt.Sprintf("192.168.1.%d/24", last))))
	check(h.w.t, h.w.hosts[n].AddRoute(prefix("0.0.0.0/0"), addr("192.168.1.1")))
}

// anywhere is the settings of a node that is told nothing about where it is.
func (w *network) anywhere() string { return "rlocs = []\n" + w.seeded(1) }

// startHidden runs node n in a home, and returns once it has this many relays.
func (h home) startHidden(n, last, relays int, settings string) node {
	h.w.t.Helper()
	h.connect(n, last)
	started := h.w.start(n, settings)
	started.await("find its relays", func(s xtr.Status) bool { return len(s.NAT.Relays) == relays })
	return started
}

func pathTo(s xtr.Status, eid netip.Addr) (path xtr.PathStatus) {
	// A path leads to a node, and is named after any one of its EIDs.
	eids := []wire.EID{wire.HostEID(0, eid), wire.HostEID(0, eid6(int(eid.As16()[15])))}
	if i := slices.IndexFunc(s.Paths, func(p xtr.PathStatus) bool { return slices.Contains(eids, p.EID) && p.Up }); i >= 0 {
		path = s.Paths[i]
	}
	return path
}

// awaitDirect returns where the node sends for an EID, once that is no relay.
func (n node) awaitDirect(limit time.Duration, eid netip.Addr) (endpoint netip.AddrPort) {
	n.t.Helper()
	n.awaitWithin(limit, "find a direct path", func(s xtr.Status) bool {
		path := pathTo(s, eid)
		endpoint = path.Endpoint
		return path.RTTMillis > 0 && !path.Relay.IsValid()
	})
	return endpoint
}

// A conversation is one TCP connection on which a byte goes back and forth.
type conversation struct {
	t     *testing.T
	beats chan time.Time
}

func converse(t *testing.T, from, to *lab.Host, at netip.Addr) conversation {
	t.Helper()
	client, server := connect(t, from, to, at)
	c := conversation{t, make(chan time.Time, 1<<16)}
	go func() {
		for b := make([]byte, 1); ; time.Sleep(20 * time.Millisecond) {
			_, _ = client.Write(b) // if one fails, so does the last
			_, _ = server.Read(b)
			_, _ = server.Write(b)
			if _, err := client.Read(b); err != nil {
				close(c.beats)
				return
			}
			c.beats <- time.Now()
		}
	}()
	return c
}

// survives returns the longest silence from just before a fault until it has gone on for a second after.
func (c conversation) survives(what string, limit time.Duration, fault func()) {
	c.t.Helper()
	for len(c.beats) > 0 {
		<-c.beats
	}
	last, gap := <-c.beats, time.Duration(0)
	fault()
	for over, count := time.Now(), 0; count < 50; {
		select {
		case beat, open := <-c.beats:
			if gap, last = max(gap, beat.Sub(last)), beat; !open {
				c.t.Fatalf("the connection broke after %s", what)
			} else if beat.After(over) {
				count++
			}
		case <-time.After(limit):
			c.t.Fatalf("the connection stood still for %v after %s", limit, what)
		}
	}
	if c.t.Logf("%s: a gap of %v", what, gap.Round(time.Millisecond)); gap >= limit {
		c.t.Fail()
	}
}

func TestTwoNodesBehindNATsFindADirectPathAndOutliveThePublicMember(t *testing.T) {
	t.Parallel()
	for name, system := range map[string]func(*network) string{
		"push": (*network).anywhere, "pull": func(w *network) string { return "rlocs = []\n" + w.ownZone(1) },
		"in clear": func(w *network) string { return w.anywhere() + inClear },
	} {
		t.Run(name, func(t *testing.T) {
			w := newNetwork(t)
			public := w.start(1, strings.Replace(system(w), "rlocs = []\n", "", 1))
			a, b := w.home(51, keepsPorts).startHidden(2, 2, 1, system(w)), w.home(52, keepsPorts).startHidden(3, 2, 1, system(w))
			a.awaitMapped(eid4(3))
			b.awaitMapped(eid4(2))
			start := time.Now()
			a.ping(eid4(3))
			if endpoint := a.awaitDirect(5*time.Second, eid4(3)); endpoint.Addr() != rloc4(52) {
				t.Errorf("it sends to %v", endpoint)
			}
			t.Logf("direct after %v", time.Since(start))
			if output, _ := a.decent("status"); !strings.Contains(output, "direct to 192.0.2.52:4341") {
				t.Errorf("its status is\n%s", output)
			}
			a.ping(eid4(1), eid6(3))
			public.ping(eid6(3))
			converse(t, a.Host, b.Host, eid4(3)).survives("killing the public member", time.Second, public.Kill)
			wantEncrypted(t, b.Host, a.Host, eid4(2))
			transfer(t, a.Host, b.Host, eid6(3), 20e6)
		})
	}
}

func TestNodesBehindRandomPortNATsTalkThroughARelayThatCannotReadAndMayDie(t *testing.T) {
	w := newNetwork(t)
	public := map[netip.Addr]node{rloc4(1): w.start(1, w.seeded(1)), rloc4(4): w.start(4, w.seeded(1)+mappingOnly)}
	a, b := w.home(51, randomPorts).startHidden(2, 2, 2, w.anywhere()), w.home(52, randomPorts).startHidden(3, 2, 2, w.anywhere())
	a.awaitMapped(eid4(3))
	b.awaitMapped(eid4(2))
	inside := sniffTunnel(t, w.host(1), "lisp0")
	wantEncrypted(t, a.Host, b.Host, eid4(3))
	transfer(t, b.Host, a.Host, eid6(2), 10e6)
	if bytes.Contains(slices.Concat(inside.frames()...), []byte(marker)) {
		t.Error("a relay's host has seen the payload")
	}

	talk := converse(t, a.Host, b.Host, eid4(3))
	var relay netip.Addr
	a.await("say through whom", func(s xtr.Status) bool { relay = pathTo(s, eid4(3)).Relay; return pathTo(s, eid4(3)).RTTMillis > 0 })
	for _, args := range [][]string{{"status"}, {"ping", "h3", "-n", "1"}} {
		if output, _ := a.decent(args...); !strings.Contains(output, "relayed by "+public[relay].Name) {
			t.Fatalf("decent %s prints\n%s", args[0], output)
		}
	}
	talk.survives("killing the relay in use", 5*time.Second, public[relay].Kill)
}

func TestADirectPathThatFailsFallsBackOnTheRelayAndReturns(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	w.start(1, w.seeded(1))
	first := w.home(51, keepsPorts)
	a, b := first.startHidden(2, 2, 1, w.anywhere()), w.home(52, keepsPorts).startHidden(3, 2, 1, w.anywhere())
	a.awaitMapped(eid4(3))
	talk := converse(t, a.Host, b.Host, eid4(3))
	a.awaitDirect(patience, eid4(3))
	talk.survives("cutting the direct path", 5*time.Second, func() { run(t, first.router, "ip", "route", "add", "blackhole", rloc4(52).String()) })
	a.await("use the relay", func(s xtr.Status) bool { return pathTo(s, eid4(3)).Relay == rloc4(1) })
	run(t, first.router, "ip", "route", "del", rloc4(52).String())
	a.awaitDirect(patience, eid4(3))
}

func TestTwoNodesBehindOneNATUseTheirLAN(t *testing.T) {
	w := newNetwork(t)
	w.start(1, w.seeded(1))
	h := w.home(51, keepsPorts) // which does not hairpin
	a, b := h.startHidden(2, 2, 1, w.anywhere()), h.startHidden(3, 3, 1, w.anywhere())
	a.awaitMapped(eid4(3))
	a.ping(eid4(3))
	if endpoint := a.awaitDirect(5*time.Second, eid4(3)); endpoint.Addr() != addr("192.168.1.3") {
		t.Errorf("it sends to %v", endpoint)
	}
	outside := sniff(t, h.router, "eth0")
	if transfer(t, a.Host, b.Host, eid4(3), 5e6); len(slices.Concat(outside.frames()...)) > 1e5 {
		t.Error("the transfer has left the LAN")
	}
}

func TestATCPConnectionSurvivesAMoveAndANATsLossOfItsTable(t *testing.T) {
	t.Parallel()
	for name, ports := range map[string]string{"kept ports": keepsPorts, "random ports": randomPorts} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newNetwork(t)
			public := w.start(1, w.seeded(1))
			here, there, peers := w.home(51, ports), w.home(53, ports), w.home(52, ports)
			laptop, peer := here.startHidden(2, 2, 1, w.anywhere()), peers.startHidden(3, 2, 1, w.anywhere())
			laptop.awaitMapped(eid4(3))
			peer.awaitMapped(eid4(2))
			talks := []conversation{converse(t, peer.Host, laptop.Host, eid4(2)), converse(t, laptop.Host, public.Host, eid4(1))}
			link := 0
			move := func(arrive func()) func() {
				return func() {
					run(t, laptop.Host, "ip", "link", "del", fmt.Sprint("eth", link))
					link++
					arrive()
				}
			}
			for _, talk := range talks {
				talk.survives("a move to another NAT", 3*time.Second, move(func() { there.connect(2, 7) }))
				talk.survives("a move that keeps the private address", 3*time.Second, move(func() { here.connect(2, 7) }))
				talk.survives("a move to a public address", 3*time.Second, move(func() { check(t, w.lan.Attach(laptop.Host, netip.PrefixFrom(rloc4(20+link), 24))) }))
				laptop.await("see that it can be reached", func(s xtr.Status) bool { return !s.NAT.Hidden })
				talk.survives("a move to another public address", 3*time.Second, move(func() { check(t, w.lan.Attach(laptop.Host, netip.PrefixFrom(rloc4(20+link), 24))) }))
				talk.survives("a move back behind a NAT", 3*time.Second, move(func() { here.connect(2, 2) }))
				talk.survives("the loss of both NATs' tables", 30*time.Second, func() {
					run(t, here.router, "conntrack", "-F")
					run(t, peers.router, "conntrack", "-F")
				})
			}
		})
	}
}

func TestANodeBehindANATIsReachableWithin5SecondsOfARestart(t *testing.T) {
	t.Parallel()
	for name, ports := range map[string]string{"kept ports": keepsPorts, "random ports": randomPorts} {
		t.Run(name, func(t *testing.T) {
			w := newNetwork(t)
			public := w.start(1, w.seeded(1))
			a, b := w.home(51, ports).startHidden(2, 2, 1, w.anywhere()), w.home(52, ports).startHidden(3, 2, 1, w.anywhere())
			a.awaitMapped(eid4(3))
			a.ping(eid4(3), eid4(1))
			a.Kill()
			start := time.Now()
			a.up()
			for _, way := range []struct {
				from node
				to   int
			}{{b, 2}, {public, 2}, {a, 3}, {a, 1}} {
				a.awaitWithin(5*time.Second-time.Since(start), "be reachable", func(xtr.Status) bool {
					_, err := way.from.Ping(eid4(way.to), 100*time.Millisecond)
					return err == nil
				})
			}
			t.Logf("all four ways after %v", time.Since(start))
		})
	}
}

func TestMembersThatCannotReachEachOtherGoThroughARelay(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	w.start(1, fmt.Sprintf("rlocs = [%q, %q]\n", rloc4(1), rloc6(1))+w.seeded(1))
	four, other := w.start(2, w.seeded(1)), w.start(4, w.seeded(1))
	six := w.start(3, fmt.Sprintf("rlocs = %q\n%sseeds = %q", rloc6(3), pushSection, rloc6(1)))
	four.awaitMapped(eid4(3))
	six.awaitMapped(eid4(2))
	four.ping(eid4(3))
	wantEncrypted(t, six.Host, four.Host, eid6(2))

	talk := converse(t, four.Host, other.Host, eid4(4))
	talk.survives("a broken route", patience, func() { firewall(t, other.Host, "input", "ip saddr 192.0.2.2 drop") })
	four.await("use the relay", func(s xtr.Status) bool { return pathTo(s, eid4(4)).Relay == rloc4(1) })
	run(t, other.Host, "nft", "flush ruleset")
	four.await("go straight again", func(s xtr.Status) bool {
		return slices.ContainsFunc(s.Paths, func(p xtr.PathStatus) bool { return p.Remote == rloc4(4) && p.Up && !p.Endpoint.IsValid() })
	})
}

func TestAnOperatorCanCapARelay(t *testing.T) {
	w := newNetwork(t)
	relay := w.start(1, w.seeded(1)+"[relay]\nlimit-mbps = 8")
	a, b := w.home(51, randomPorts).startHidden(2, 2, 1, w.anywhere()), w.home(52, randomPorts).startHidden(3, 2, 1, w.anywhere())
	a.awaitMapped(eid4(3))
	start := time.Now()
	transfer(t, a.Host, b.Host, eid4(3), 1e6)
	status := must(relay.Status(t.Context()))
	if allowed := 1e6*time.Since(start).Seconds() + 2e5; status.Drops["relay-limit"] == 0 || float64(status.NAT.RelayedBytes) > allowed {
		t.Errorf("it has relayed %d bytes, where %.0f were allowed; drops: %v", status.NAT.RelayedBytes, allowed, status.Drops)
	}
}

func TestAHostWith30ContainerBridgesAdvertisesOnlyItsRealAddresses(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	h, lan := w.bareHost(2), new(strings.Builder)
	for i := range 30 { // before the real link, so that they come first in every list
		name := []string{"docker%d", "br-%012x", "net%d"}[i%3]
		fmt.Fprintf(lan, "ip link add %[1]s type bridge; ip link add v%[2]d type veth peer name c%[2]d; ip link set v%[2]d master %[1]s up; ip link set c%[2]d up; ip link set %[1]s up; "+
			"ip address add 172.18.%[2]d.1/24 dev %[1]s; ip address add fd00:d:%[2]d::1/64 dev %[1]s nodad; ", fmt.Sprintf(name, i), i)
	}
	need.Program(t, "ip")
	run(t, h, "sh", "-ec", lan.String())
	check(t, w.lan.Attach(h, netip.PrefixFrom(rloc4(2), 24)))
	w.start(2, "rlocs = []\n"+pushSection)
	other := w.start(1, w.seeded(2))
	other.await("hold only its real address", func(s xtr.Status) bool {
		return strings.Contains(held(s.Mappings), "10.77.0.2/32 [192.0.2.2];") && !strings.Contains(held(s.Mappings), "172.18") && !strings.Contains(held(s.Mappings), "fd00:d")
	})
}
