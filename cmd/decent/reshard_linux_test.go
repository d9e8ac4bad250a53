package main

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const suffixOnly = "[pull]\nsuffix = \"" + zoneName + "\"\n"

// keepLookingUp has each node look all up, until stop is called.
func keepLookingUp(t *testing.T, nodes map[int]node) (stop func() (lookups int64)) {
	ctx, cancel := context.WithCancel(t.Context())
	var asking sync.WaitGroup
	var count atomic.Int64
	for asker, n := range nodes {
		asking.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
				for target := range nodes {
					for _, eid := range []netip.Addr{eid4(target), eid6(target)} {
						result, err := n.Lookup(context.Background(), wire.HostEID(0, eid))
						if count.Add(1); err != nil || !slices.Equal(result.RLOCs, []netip.Addr{rloc4(target)}) {
							t.Errorf("node %d looks up %v: got %+v, %v", asker, eid, result, err)
							return
						}
					}
				}
			}
		})
	}
	stop = func() int64 { cancel(); asking.Wait(); return count.Load() }
	t.Cleanup(func() { stop() })
	return stop
}

func TestKnotsZoneChangesItsModulusAndServersWithNoFailedLookup(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	const (
		common = suffixOnly + "dns-refresh = \"2s\"\nhandover = \"6s\"\nreplicas = 1\n"
		before = common + "modulus = 8\nservers = [\"192.0.2.1\", \"192.0.2.2\"]\n"
		after  = common + "modulus = 5\nservers = [\"192.0.2.2\", \"192.0.2.3\"]\n"
	)
	replace := w.startKnot(w.printZone(before))
	nodes := w.startAll(3, suffixOnly+w.askingDNS(53))
	nodes[4] = w.start(4, suffixOnly+"modulus = 8\n"+w.askingDNS(53))
	for n := range nodes {
		nodes[1].awaitMapped(eid4(n))
		nodes[1].awaitMapped(eid6(n))
	}
	for _, each := range nodes {
		each.await("learn the zone", func(s xtr.Status) bool { return s.Pull.Modulus == 8 })
	}
	stop := keepLookingUp(t, nodes)

	replace(w.printZone(after, "--serial", "2", "--former", w.configure(53, before).File))
	for _, each := range nodes {
		each.await("take the new modulus", func(s xtr.Status) bool { return s.Pull.Modulus == 5 && len(s.Pull.Indexes) == 8 })
	}
	nodes[4].awaitProblem("zone-disagrees", "modulus=5")
	nodes[1].await("hand everything over", func(s xtr.Status) bool { return s.MappingCount == 0 })
	replace(w.printZone(after, "--serial", "3"))
	for _, each := range nodes {
		each.await("end the handover", func(s xtr.Status) bool { return len(s.Pull.Indexes) == 5 })
	}
	nodes[2].await("hold only its share", func(s xtr.Status) bool {
		return len(withoutNames(append(s.Mappings, must(nodes[3].Status(t.Context())).Mappings...))) == 2*len(nodes)
	})
	t.Log(stop(), "look-ups")
	nodes[4].ping(eid4(1), eid6(3))

	want, _ := w.configure(53, after).decent("index", eid4(1).String())
	if got, code := nodes[1].decent("index", eid4(1).String()); code != 0 || strings.Join(strings.Fields(got), " ") != strings.Join(strings.Fields(want)[:6], " ") {
		t.Errorf("from DNS, index prints\n%s\nand from the file\n%s", got, want)
	}
}

func TestANodeThatRestartsWhileDNSIsDownNeedsOnlyItsStateDirectory(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	w.startKnot(w.printZone(w.ownZone(2)))
	nodes := w.startAll(4, suffixOnly+w.askingDNS(53))
	nodes[3].await("learn the zone", knowsServers(rloc4(1), rloc4(2)))
	check(t, nodes[3].Stop())
	check(t, w.lan.SetConnected(w.host(53), false))
	nodes[3].up()
	nodes[3].awaitProblem("dns-failing", zoneName)
	nodes[4].awaitMapped(eid4(3))
	nodes[3].ping(eid4(4))
	if output, code := nodes[3].decent("index", eid4(1).String()); code == 0 || !strings.Contains(output, "has no modulus in [pull], and DNS does not give it") {
		t.Errorf("index prints %q", output)
	}
}
