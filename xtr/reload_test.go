package xtr_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// change reloads a node with its configuration changed.
func (n *node) change(edit func(*xtr.Config)) error {
	next := n.config
	next.Sites = slices.Clone(next.Sites)
	edit(&next)
	err := n.Reload(next)
	if err == nil {
		n.config = next
	}
	return err
}

func (n *node) mustChange(edit func(*xtr.Config)) {
	n.w.t.Helper()
	if err := n.change(edit); err != nil {
		n.w.t.Fatalf("%v", err)
	}
}

func newLookupRate(c *xtr.Config) { c.LookupRate++ }

func (n *node) wantUnmapped(query string) {
	n.w.t.Helper()
	if got := n.ask(query); strings.Contains(got, "->") {
		n.w.t.Fatalf("%v still finds %s", n.config.RLOCs, got)
	}
}

func TestAReloadWithdrawsWhatHasGoneAndNothingElse(t *testing.T) {
	eachSystem(t, func(t *testing.T, w *world, members map[int]*node) {
		members[2].mustChange(func(c *xtr.Config) { c.EIDs = []wire.EID{eid(host(2)), eid(host(20))} })
		time.Sleep(time.Second)
		members[3].wantFinds(2)
		members[3].wantAnswer(host(20), "10.77.0.20/32 -> [192.0.2.2]")
		withdrawn := map[wire.EID]bool{}
		w.net.SetTap(func(p decenttest.Packet) {
			if m, ok := controlMessage(p).(*wire.MapRegister); ok {
				for _, rec := range m.Records {
					if rec.TTL == 0 && rec.EID.Kind() == wire.KindIP {
						withdrawn[rec.EID] = true
					}
				}
			}
		})
		members[2].mustChange(func(c *xtr.Config) { c.EIDs = []wire.EID{eid(host(2)), eid(host(21))} })
		time.Sleep(time.Second)
		members[3].wantUnmapped(host(20))
		members[3].wantAnswer(host(21), "10.77.0.21/32 -> [192.0.2.2]")
		time.Sleep(2 * decent.RegistrationTimeout)
		members[3].wantFinds(2)
		if w.net.SetTap(nil); len(withdrawn) != 1 || !withdrawn[eid(host(20))] {
			t.Errorf("these were withdrawn: %v", withdrawn)
		}
	})
}

func TestAWithdrawalThatAPartitionHoldsUpOutlastsReloads(t *testing.T) {
	eachSystem(t, func(_ *testing.T, w *world, members map[int]*node) {
		members[2].mustChange(func(c *xtr.Config) { c.EIDs = []wire.EID{eid(host(2)), eid(host(20))} })
		time.Sleep(time.Second)
		members[3].wantAnswer(host(20), "10.77.0.20/32 -> [192.0.2.2]")
		w.net.Isolate(rloc(2))
		members[2].mustChange(func(c *xtr.Config) { c.EIDs = []wire.EID{eid(host(2))} })
		members[2].mustChange(newLookupRate)
		w.net.SetFilter(nil)
		time.Sleep(mendingTime)
		for _, member := range members {
			member.wantUnmapped(host(20))
			member.wantFinds(2)
		}
	})
}

func TestNoLookupFailsWhileEveryMemberIsReloaded(t *testing.T) {
	eachSystem(t, func(t *testing.T, _ *world, members map[int]*node) {
		var askers sync.WaitGroup
		for _, asker := range members {
			askers.Go(func() {
				for i := range 400 {
					if n := 1 + i%4; asker.ask(host(n)) != fmt.Sprintf("%s/32 -> [%v]", host(n), rloc(n)) {
						t.Errorf("look-up %d failed", i)
					}
					time.Sleep(time.Millisecond)
				}
			})
		}
		for n := range 12 {
			members[1+n%4].mustChange(newLookupRate)
			time.Sleep(3 * oneWay)
		}
		askers.Wait()
		time.Sleep(time.Minute)
		for _, member := range members {
			member.wantNoProblem()
		}
	})
}

func TestASiteOutlastsAReloadUnlessItIsRemovedOrGetsAnotherKey(t *testing.T) {
	for name, edit := range map[string]func(*xtr.Config){
		"removed":     func(c *xtr.Config) { c.Sites = nil },
		"another key": func(c *xtr.Config) { c.Sites[0].Key = trust.NewKey("another secret") },
		"other EIDs":  func(c *xtr.Config) { c.Sites[0].EIDs = []wire.EID{eid("10.9.7.0/24")} },
	} {
		t.Run(name, func(t *testing.T) {
			eachSystem(t, func(_ *testing.T, w *world, members map[int]*node) {
				branch := w.router(9, siteKey)
				register := branch.proxyRegister(record("10.9.1.0/24", rloc(9)))
				branch.wantNotify(register)
				members[1].mustChange(newLookupRate)
				time.Sleep(time.Second)
				branch.wantReply(host(3), "10.77.0.3/32 -> [192.0.2.3] 3")
				members[3].wantAnswer("10.9.1.1", "10.9.1.0/24 -> [192.0.2.9]")

				members[1].mustChange(edit)
				time.Sleep(time.Second)
				members[1].wantUnmapped("10.9.1.1")
				members[3].wantUnmapped("10.9.1.1")
			})
		})
	}
}

func TestWhatAProgramRegistersAndWatchesOutlastsAReload(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		a, b := w.start(1, seeded(1)), w.start(2, seeded(1))
		system, seen := a.System(), new(atomic.Bool)
		system.Register(registration(host(50), rloc(1)))
		system.Watch(func(rec wire.Record) { seen.CompareAndSwap(false, rec.EID == eid(host(3))) })
		time.Sleep(time.Second)
		a.mustChange(newLookupRate)
		w.start(3, seeded(1))
		time.Sleep(2 * decent.RegistrationTimeout)
		if b.wantAnswer(host(50), "10.77.0.50/32 -> [192.0.2.1]"); !seen.Load() {
			t.Error("the watcher has not heard of the new member")
		}
		system.Register(decent.Withdrawal(registration(host(50), rloc(1))))
		time.Sleep(time.Second)
		b.wantUnmapped(host(50))
	})
}

func TestAReloadIntoAnotherNetworkLeavesTheFirst(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		first, mover := w.start(1, seeded(1)), w.start(2, seeded(1))
		other := "key = \"the secret of another network\"\n" + seeded(3)
		second := w.start(3, other)
		time.Sleep(2 * time.Second)
		mover.mustChange(func(c *xtr.Config) { *c = w.prepare(2, other).config })
		time.Sleep(2 * time.Second)
		first.wantUnmapped(host(2))
		mover.wantUnmapped(host(1))
		second.wantFinds(2)
		mover.wantFinds(3)
	})
}

func TestARefusedReloadLeavesTheOldSettings(t *testing.T) {
	eachSystem(t, func(t *testing.T, _ *world, members map[int]*node) {
		for want, edit := range map[string]func(*xtr.Config){
			"state-dir: changing it takes a restart": func(c *xtr.Config) { c.StateDir = "/elsewhere" },
			"tunnel.mtu: write a number":             func(c *xtr.Config) { c.Tunnel.MTU = 1 },
			"in use":                                 func(c *xtr.Config) { c.RLOCs, c.EIDs = []netip.Addr{rloc(3)}, nil },
		} {
			if err := members[2].change(edit); err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, xtr.ErrStopped) {
				t.Errorf("got %v, want %s", err, want)
			}
			time.Sleep(time.Second)
			members[2].wantFinds(1, 3)
			members[3].wantFinds(2)
		}
		members[2].stop()
		if err := members[2].change(newLookupRate); !errors.Is(err, xtr.ErrStopped) {
			t.Errorf("a closed node gives %v", err)
		}
	})
}
