package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	group       = "233.252.1.1"
	pushSection = "[push]\ngroup = \"" + group + "\"\n"
	mappingOnly = "[tunnel]\ndevice = \"none\"\n"
)

func (w *network) seeded(seed int) string {
	return pushSection + fmt.Sprintf("seeds = %q\n", w.rloc(seed))
}

// startPush runs nodes 1 to count, and returns once they hold each other's mappings.
func (w *network) startPush(count int, settings string) map[int]node {
	w.t.Helper()
	nodes, all := map[int]node{}, []int{}
	for n := 1; n <= count; n++ {
		nodes[n], all = w.start(n, settings), append(all, n)
	}
	w.converge(patience, nodes, group, all...)
	return nodes
}

func (w *network) memberList(group string, members ...int) string {
	var rlocs []netip.Addr
	for _, n := range members {
		rlocs = append(rlocs, w.rloc(n))
	}
	return fmt.Sprint(wire.MustParseEID(group), rlocs)
}

// converge expects the store of each of these nodes to be exactly all their mappings.
func (w *network) converge(limit time.Duration, nodes map[int]node, group string, members ...int) {
	w.t.Helper()
	var want []string
	for _, eid := range []func(int) netip.Addr{eid4, eid6} {
		for _, n := range members {
			want = append(want, fmt.Sprint(wire.HostEID(0, eid(n)), []netip.Addr{w.rloc(n)}))
		}
	}
	store, deadline := strings.Join(append(want, w.memberList(group, members...)), "; "), time.Now().Add(limit)
	for _, n := range members {
		nodes[n].awaitWithin(time.Until(deadline), "come to hold "+store, func(s xtr.Status) bool { return held(s.Mappings) == store })
	}
}

func TestFigure1OfRFC9962(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(3, w.seeded(1))
	nodes[1].ping(eid4(2), eid6(3))
	if result := must(nodes[3].Lookup(t.Context(), wire.HostEID(0, eid4(2)))); result.Server != rloc4(3) {
		t.Errorf("the look-up was not local: %+v", result)
	}
	outside := w.start(9, "eids = []\n[provider]\nmap-resolvers = \"192.0.2.2\"\n"+mappingOnly)
	if output, code := outside.decent("lookup", group); code != 0 || strings.Count(output, "gets a copy") != 3 {
		t.Errorf("an outside router gets:\n%s", output)
	}
}

func TestFigure2OfRFC9962(t *testing.T) {
	const coreKey = "key = \"the secret of the core\"\n"
	w, nodes := newNetwork(t), map[int]node{}
	for n := 1; n <= 3; n++ { // A, B and C
		nodes[n] = w.start(n, coreKey+"eids = []\n"+w.seeded(1)+mappingOnly)
	}
	layers := map[string][]int{"233.252.2.2": {11, 12, 13}, "233.252.3.3": {21, 22, 23}} // I, J, K and X, Y, Z
	for layer, members := range layers {
		for i, n := range members { // each knows a different member of the core
			nodes[n] = w.start(n, fmt.Sprintf("key = \"the secret of %s\"\n[push]\ngroup = %q\nbootstrap = \"provider\"\n[provider]\nmap-servers = %q\n%s",
				layer, layer, rloc4(i+1), coreKey))
		}
	}
	for layer, members := range layers {
		w.converge(patience, nodes, layer, members...)
		nodes[members[0]].ping(eid4(members[1]), eid6(members[2]))
	}
	want := strings.Join([]string{w.memberList(group, 1, 2, 3), w.memberList("233.252.2.2", 11, 12, 13), w.memberList("233.252.3.3", 21, 22, 23)}, "; ")
	for n := 1; n <= 3; n++ {
		nodes[n].await("hold just "+want, func(s xtr.Status) bool { return held(s.Mappings) == want })
	}
	nodes[11].wantUnreachable(eid4(21))
}

// A second is the protocol's promise, not a matter of speed: one lost step would
// cost a retransmission, and so more than that.
func TestAJoinAndACleanStopEachSpreadWithinASecond(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(4, w.seeded(1))
	nodes[5] = w.start(5, w.seeded(3))
	joined := time.Now()
	w.converge(time.Second, nodes, group, 1, 2, 3, 4, 5)
	t.Logf("the join took %v", time.Since(joined))
	nodes[1].ping(eid4(2))

	stopped, left := make(chan error), time.Now()
	go func() { stopped <- nodes[2].Stop() }()
	w.converge(time.Second, nodes, group, 1, 3, 4, 5)
	t.Logf("the stop took %v", time.Since(left))
	check(t, <-stopped)
	nodes[1].wantUnreachable(eid4(2))
}

func TestTheNetworkOutlivesAnyNodeAndAnySurvivorIntroduces(t *testing.T) {
	for victim := 1; victim <= 3; victim++ {
		t.Run(fmt.Sprint("node ", victim), func(t *testing.T) {
			w := newNetwork(t)
			nodes := w.startPush(3, w.seeded(1))
			nodes[victim].Kill()
			first, second := victim%3+1, (victim+1)%3+1
			nodes[first].ping(eid4(second), eid6(second))
			for i, survivor := range []int{first, second} {
				joiner := w.start(4+i, w.seeded(survivor))
				for _, n := range []int{first, second} {
					joiner.awaitMapped(eid4(n))
					joiner.ping(eid4(n))
				}
			}
		})
	}
}

func TestAfterKill9ANodeGetsBackInWithoutItsSeed(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(3, w.seeded(1))
	check(t, nodes[1].Stop())
	nodes[2].Kill()
	nodes[3].Kill()
	nodes[2].up()
	nodes[3].up()
	w.converge(patience, nodes, group, 2, 3)
	nodes[2].ping(eid4(3))
}

func TestStatusOnBothSidesNamesAWrongKeyOrGroup(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(2, w.seeded(1))
	wrongKey := w.start(3, "key = \"another long secret\"\n"+w.seeded(1))
	wrongGroup := w.start(4, strings.Replace(w.seeded(1), group, "233.252.1.2", 1))
	nodes[1].awaitProblem("wrong-key", "192.0.2.3 fail authentication: it most likely has a different key")
	nodes[1].awaitProblem("wrong-group", "192.0.2.4 has this network's key, but a different group")
	wrongKey.awaitProblem("server-silent", "192.0.2.1 has never confirmed a registration: it has a different key")
	wrongGroup.awaitProblem("wrong-group", "group 233.252.1.1")
	w.converge(patience, nodes, group, 1, 2)
	w.converge(patience, map[int]node{3: wrongKey}, group, 3)
	w.converge(patience, map[int]node{4: wrongGroup}, "233.252.1.2", 4)
}

func TestNativeMulticastNeedsNoSeeds(t *testing.T) {
	for group, rloc := range map[string]func(int) netip.Addr{group: rloc4, "ff15::77": rloc6, "ff12::77": rloc6} {
		t.Run(group, func(t *testing.T) {
			w, nodes := newNetwork(t), map[int]node{}
			w.rloc = rloc
			tap := sniff(t, w.host(1), "eth0")
			settings := fmt.Sprintf("[push]\ngroup = %q\ntransport = \"multicast\"\nmulticast-ttl = 5\n", group)
			for n, interfaces := range map[int]string{1: "[]", 2: `"eth0"`, 3: `["eth1", "eth0"]`} {
				if n == 3 {
					check(t, must(w.lab.AddLAN(1500)).Attach(w.host(3), prefix("198.51.100.3/24")))
				}
				nodes[n] = w.start(n, settings+"multicast-interfaces = "+interfaces)
			}
			w.converge(patience, nodes, group, 1, 2, 3)
			nodes[2].ping(eid4(3), eid6(1))
			if !slices.ContainsFunc(tap.datagrams(wire.ControlPort), func(d datagram) bool { return d.to.Addr() == addr(group) && d.ttl() == 5 }) {
				t.Error("no Map-Register went to the group with the chosen TTL")
			}
		})
	}
}

func (d datagram) ttl() uint8 {
	if ip, is4 := d.outer.(*layers.IPv4); is4 {
		return ip.TTL
	}
	return d.outer.(*layers.IPv6).HopLimit
}

func TestSeedsAreFoundThroughRealDNS(t *testing.T) {
	w := newNetwork(t)
	w.start(53, "eids = []\n"+w.ownZone(1)+"dns-listen = \"192.0.2.53\"\n"+mappingOnly)
	w.startPush(3, pushSection+"seeds = \"0.map-server.example.org\"\n"+w.askingDNS(53))
}
