package xtr_test

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	// handover is the default. Nodes may learn of a change up to half of it apart.
	handover = 5 * time.Minute
	// stagger is the time between two nodes' turns. With their TTLs, a fleet is then
	// spread over nearly that half.
	stagger   = 16 * time.Second
	fleetSize = 8
)

// listing returns the setting that makes these nodes the servers.
func listing(servers ...int) string {
	var quoted []string
	for _, n := range servers {
		quoted = append(quoted, fmt.Sprintf("%q", rloc(n)))
	}
	return "servers = [" + strings.Join(quoted, ", ") + "]\n"
}

// section returns [pull] with the suffix and these settings.
func (w *world) section(settings string) *xtr.PullConfig {
	w.t.Helper()
	config, err := loadConfig(keyLine + suffixOnly + settings)
	if err != nil {
		w.t.Fatalf("%v", err)
	}
	return config.Pull
}

func (w *world) zone(settings string) pull.Zone { return w.section(settings).Zone() }

// publish makes a view of DNS hold what a zone prints, and no other index.
func (w *world) publish(view *decenttest.DNS, zone pull.Zone) {
	var printed strings.Builder
	_ = zone.Print(&printed)
	var texts []string
	addrs := map[string][]netip.Addr{}
	parser := dns.NewZoneParser(strings.NewReader(printed.String()), "", "")
	for rr, more := parser.Next(); more; rr, more = parser.Next() {
		switch rr := rr.(type) {
		case *dns.A:
			addrs[rr.Hdr.Name] = append(addrs[rr.Hdr.Name], addr(rr.A.String()))
		case *dns.TXT:
			texts = append(texts, strings.Join(rr.Txt, ""))
		}
	}
	if parser.Err() != nil {
		w.t.Fatalf("%v", parser.Err())
	}
	const highestModulus = 64
	for index := range highestModulus {
		view.Set(zone.Name(index), addrs[zone.Name(index)+"."]...)
	}
	view.SetTexts(suffix, texts...)
}

// apart returns the same world with a view of DNS of its own.
func (w *world) apart(zone pull.Zone) *world {
	own := &world{t: w.t, net: w.net, dns: new(decenttest.DNS)}
	w.publish(own.dns, zone)
	return own
}

func (n *node) reloadPull(section *xtr.PullConfig) error {
	next := n.config
	next.Pull = section
	return n.Reload(next)
}

func (n *node) reload(settings string) {
	n.w.t.Helper()
	if err := n.reloadPull(n.w.section(settings)); err != nil {
		n.w.t.Fatalf("%v", err)
	}
}

// restartWithoutDNS leaves the node to its own settings.
func (n *node) restartWithoutDNS() {
	n.stop()
	running, err := xtr.Start(n.config, xtr.Options{Network: n.link, Storage: n.disk})
	if err != nil {
		n.w.t.Fatalf("%v", err)
	}
	n.Node = running
	n.w.t.Cleanup(func() { _ = running.Close() })
}

// A fleet has mappings of each kind that a change could get wrong. Node n has its
// host, a name, a place in one group, and a /24 inside node 1's /20.
type fleet struct {
	t     *testing.T
	nodes []*node
	want  map[wire.EID][]netip.Addr
}

const fleetGroup = "233.252.7.7"

func newFleet(t *testing.T, start func(n int, eids string) *node) *fleet {
	f := &fleet{t: t, want: map[wire.EID][]netip.Addr{eid("10.77.31.1"): {rloc(1)}}}
	for n := 1; n <= fleetSize; n++ {
		name, wide := fmt.Sprintf("'n%d'", n), ""
		if n == 1 {
			wide = `"10.77.16.0/20"`
		}
		f.nodes = append(f.nodes, start(n, fmt.Sprintf("eids = [%q, %q, %q, \"10.77.%d.0/24\", %s]\n", host(n), name, fleetGroup, 16+n, wide)))
		for _, query := range []string{host(n), name, fmt.Sprintf("10.77.%d.1", 16+n), fleetGroup} {
			f.want[eid(query)] = append(f.want[eid(query)], rloc(n))
		}
	}
	time.Sleep(warmUp)
	return f
}

// during has every node look everything up, again and again, until change has
// returned and its handover is over.
func (f *fleet) during(change func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var asking sync.WaitGroup
	queries := slices.SortedFunc(maps.Keys(f.want), wire.EID.Compare)
	for i, n := range f.nodes {
		asking.Go(func() {
			// Each starts elsewhere, so that every EID is asked for every few seconds.
			for next := i * len(queries) / fleetSize; ctx.Err() == nil && f.finds(n, queries[next%len(queries)]); next++ {
				time.Sleep(time.Second)
			}
		})
	}
	defer asking.Wait()
	defer cancel()
	change()
	time.Sleep(handover + 2*decenttest.DNSTTL)
}

func (f *fleet) finds(n *node, query wire.EID) bool {
	result, err := n.Lookup(context.Background(), query)
	if got := slices.SortedFunc(slices.Values(result.RLOCs), netip.Addr.Compare); err != nil || !slices.Equal(got, f.want[query]) {
		f.t.Errorf("at %v, %v looks up %v: got %v, %v; want %v", time.Now().Format(time.TimeOnly), n.config.RLOCs, query, got, err, f.want[query])
		return false
	}
	return true
}

// inTurn goes through the nodes in this order, with time between them.
func (f *fleet) inTurn(order []int, step func(*node)) {
	for _, n := range order {
		step(f.nodes[n-1])
		time.Sleep(stagger)
	}
}

// wantSettledOn checks that nothing is left of any other zone.
func (f *fleet) wantSettledOn(section *xtr.PullConfig) {
	f.t.Helper()
	for i, n := range f.nodes {
		n.wantModulus(section.Modulus)
		n.wantNoProblem()
		n.wantAnswer("'nobody'", "'nobody' natively-forward 1")
		for owner := 1; owner <= fleetSize; owner++ {
			servers := section.Zone().ServersOf(section.Scheme().Index(eid(host(owner))))
			if n.holds(host(owner)) != slices.Contains(servers, rloc(i+1)) {
				f.t.Errorf("%s belongs at %v, and node %d holds %s", host(owner), servers, i+1, n.held())
			}
		}
		for _, index := range n.Status().Pull.Indexes {
			if index.Index >= section.Modulus {
				f.t.Errorf("node %d still follows %s", i+1, index.Name)
			}
		}
	}
}

// changes has the settings before and after each.
var changes = map[string][2]string{
	"a server is added":          {"modulus = 8\n" + listing(1, 2, 3), "modulus = 8\n" + listing(1, 2, 3, 4)},
	"a server is removed":        {"modulus = 8\n" + listing(1, 2, 3, 4), "modulus = 8\n" + listing(2, 3, 4)},
	"all servers are replaced":   {"modulus = 8\n" + listing(1, 2, 3), "modulus = 8\n" + listing(4, 5, 6)},
	"the modulus grows":          {"modulus = 1\nreplicas = 1\n" + listing(1, 2, 3, 4), "modulus = 7\nreplicas = 1\n" + listing(1, 2, 3, 4)},
	"the modulus shrinks":        {"modulus = 8\n" + listing(1, 2, 3, 4, 5), "modulus = 3\n" + listing(1, 2, 3, 4, 5)},
	"a large modulus grows":      {"modulus = 23\n" + listing(1, 2, 3, 4, 5), "modulus = 60\n" + listing(1, 2, 3, 4, 5)},
	"the hashing changes":        {"modulus = 5\n" + listing(1, 2, 3, 4), "modulus = 5\nhash = \"lispers.net\"\nlookup-lengths = { \"10.77.16.0/20\" = 22 }\n" + listing(1, 2, 3, 4)},
	"everything changes at once": {"modulus = 6\nreplicas = 1\n" + listing(1, 2, 3), "modulus = 5\nhash-mask = 11\n" + listing(3, 4, 5, 6)},
}

var orders = map[string][]int{"servers first": {1, 2, 3, 4, 5, 6, 7, 8}, "clients first": {8, 7, 6, 5, 4, 3, 2, 1}}

func eachChange(t *testing.T, test func(t *testing.T, w *world, before, after string, order []int)) {
	for i, name := range slices.Sorted(maps.Keys(changes)) {
		all := slices.Sorted(maps.Keys(orders))
		for _, who := range fullOrShort(all, all[i%len(all):][:1]) {
			order := orders[who]
			t.Run(name+", "+who, func(t *testing.T) {
				simulate(t, func(t *testing.T, w *world) { test(t, w, changes[name][0], changes[name][1], order) })
			})
		}
	}
}

func fleetOn(t *testing.T, w *world, zone pull.Zone) *fleet {
	return newFleet(t, func(n int, eids string) *node { return w.apart(zone).start(n, eids+suffixOnly) })
}

func TestNoLookupFailsWhileNodesSeeTheZoneChangeAtDifferentTimes(t *testing.T) {
	skipIfShort(t)
	eachChange(t, func(t *testing.T, w *world, before, after string, order []int) {
		f := fleetOn(t, w, w.zone(before))
		f.during(func() { f.inTurn(order, func(n *node) { w.publish(n.w.dns, w.zone(after)) }) })
		f.wantSettledOn(w.section(after))
	})
}

func TestNoLookupFailsWhileNodesWithoutDNSAreReloadedOneByOne(t *testing.T) {
	eachChange(t, func(t *testing.T, w *world, before, after string, order []int) {
		f := newFleet(t, func(n int, eids string) *node {
			started := w.start(n, eids+suffixOnly+before)
			started.restartWithoutDNS()
			return started
		})
		f.during(func() { f.inTurn(order, func(n *node) { n.reload(after) }) })
		f.wantSettledOn(w.section(after))
	})
}

func TestNoLookupFailsWhenAChangeIsTakenBackOrFollowedByAnother(t *testing.T) {
	for _, moduli := range [][]int{{7, 4}, {7, 5}} {
		simulate(t, func(t *testing.T, w *world) {
			settings := func(modulus int) string {
				return fmt.Sprintf("modulus = %d\nreplicas = 1\n%s", modulus, listing(1, 2, 3, 4))
			}
			f := fleetOn(t, w, w.zone(settings(4)))
			f.during(func() {
				f.inTurn([]int{1, 8, 3}, func(n *node) { w.publish(n.w.dns, w.zone(settings(moduli[0]))) })
				f.inTurn([]int{2, 7, 4}, func(n *node) { w.publish(n.w.dns, w.zone(settings(moduli[1]))) })
				for _, n := range f.nodes {
					w.publish(n.w.dns, w.zone(settings(moduli[1])))
				}
			})
			f.wantSettledOn(w.section(settings(moduli[1])))
		})
	}
}

func TestANodeThatJoinsDuringAChangeLearnsTheFormerSchemeFromTheZone(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		before, after := w.section("modulus = 60\nreplicas = 1\n"+listing(1, 2, 3, 4)), w.section("modulus = 23\nreplicas = 1\n"+listing(1, 2, 3, 4))
		changing := after.Zone()
		changing.Former = []hashring.Scheme{before.Scheme()}
		f := fleetOn(t, w, before.Zone())
		f.during(func() {
			for n := 20; n < 24; n++ {
				joiner := w.apart(changing).start(n, suffixOnly)
				for query := range f.want {
					f.finds(joiner, query)
				}
				f.nodes[fleetSize-1].wantFinds(n)
			}
			f.inTurn(orders["servers first"], func(n *node) { w.publish(n.w.dns, changing) })
			time.Sleep(handover)
			f.inTurn(orders["clients first"], func(n *node) { w.publish(n.w.dns, after.Zone()) })
		})
		f.wantSettledOn(after)
	})
}

func TestAMappingWithdrawnDuringAHandoverIsGoneFromItsOldPlaceToo(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.publish(w.dns, w.zone("modulus = 4\n"+listing(1, 2)))
		nodes := w.startAll(5, suffixOnly)
		time.Sleep(warmUp)
		w.publish(w.dns, w.zone("modulus = 7\n"+listing(3, 4)))
		time.Sleep(time.Minute)
		if !nodes[1].holds(host(5)) || !nodes[3].holds(host(5)) {
			t.Fatalf("the old server holds %q, and the new one %q", nodes[1].held(), nodes[3].held())
		}
		nodes[5].stop()
		nodes[2].wantAnswer(host(5), "10.77.0.5/32 natively-forward 0")
	})
}

func TestADeadServerCanBeReplacedWithNoFailedLookup(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		f := fleetOn(t, w, w.zone("modulus = 4\n"+listing(1, 2, 9))) // node 9 never runs
		after := w.section("modulus = 7\n" + listing(1, 2, 3))
		f.during(func() { f.inTurn(orders["clients first"], func(n *node) { w.publish(n.w.dns, after.Zone()) }) })
		time.Sleep(handover) // for the withdrawals from it to be given up
		f.wantSettledOn(after)
	})
}
