package xtr_test

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// mendingTime is how long after the last fault every look-up must be right.
	mendingTime = 30 * time.Second
	maxJitter   = 400 * time.Millisecond
	// flightTime is the longest that a packet is under way.
	flightTime = oneWay + maxJitter
)

// A claim is one registration, from when a process makes it until nobody holds it.
type claim struct {
	eid         string
	rloc        netip.Addr
	identity    string
	made, ended time.Time
	withdrawn   bool // or replaced by its owner
	// orphaned means that its owner ended without the chance to tell every server.
	orphaned bool
	// delivered means that the owner has had that chance.
	delivered bool
	heldBy    map[netip.Addr]moment
	goneFrom  map[netip.Addr]moment
}

func (c *claim) live() bool { return c.ended.IsZero() }

func (c *claim) expired(at time.Time) bool {
	return !c.live() && at.Sub(c.ended) > decent.RegistrationTimeout+flightTime
}

// A moment has an order, since much happens at one simulated time.
type moment struct {
	time.Time
	order int
}

// A sighting is what one server said of an EID, at some time since the question.
type sighting struct {
	eid    string
	asked  moment
	server netip.Addr
	rlocs  []netip.Addr
}

// A ledger knows what was registered and withdrawn, and judges answers by that.
type ledger struct {
	mu     sync.Mutex
	claims []*claim
	order  int
}

func (l *ledger) now() moment {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.order++
	return moment{time.Now(), l.order}
}

func (l *ledger) register(eid string, rloc netip.Addr, identity string) *claim {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, old := range l.claims {
		old.withdrawn = old.withdrawn || old.eid == eid && old.identity == identity
	}
	c := &claim{eid: eid, rloc: rloc, identity: identity, made: time.Now(), heldBy: map[netip.Addr]moment{}, goneFrom: map[netip.Addr]moment{}}
	l.claims = append(l.claims, c)
	return c
}

func (l *ledger) withdraw(claims ...*claim) {
	l.change(claims, func(c *claim) {
		if c.live() {
			c.ended, c.withdrawn = time.Now(), true
		}
	})
}

// orphan ends the claims of a process that crashed, or whose goodbye may be lost.
func (l *ledger) orphan(claims ...*claim) {
	l.change(claims, func(c *claim) {
		if c.orphaned = !c.delivered; c.live() {
			c.ended = time.Now()
		}
	})
}

// calm notes that the network has had no fault since a time.
func (l *ledger) calm(since time.Time) {
	l.change(l.claims, func(c *claim) {
		c.delivered = c.delivered || !c.live() && min(time.Since(since), time.Since(c.ended)) >= mendingTime
	})
}

// restarted allows for a packet that was under way to a server that has forgotten all.
func (l *ledger) restarted(server netip.Addr) {
	l.change(l.claims, func(c *claim) {
		if delete(c.heldBy, server); time.Since(c.ended) <= flightTime {
			delete(c.goneFrom, server)
		}
	})
}

func (l *ledger) change(claims []*claim, edit func(*claim)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range claims {
		edit(c)
	}
}

// unhidden puts a node's address in place of its node RLOC. A node registers that when
// heavy loss has made it think that it is behind a firewall.
func (l *ledger) unhidden(s sighting) sighting {
	for _, c := range slices.Backward(l.claims) {
		id, _ := hex.DecodeString(c.identity)
		if c.eid == s.eid && len(id) == len(wire.XTRID{}) && slices.Equal(s.rlocs, []netip.Addr{wire.NodeRLOC(wire.XTRID(id))}) {
			s.rlocs = []netip.Addr{c.rloc}
		}
	}
	return s
}

// always checks what must hold whatever the faults. A server that a withdrawal has
// not reached may give the mapping until it expires, but none may get it back.
func (l *ledger) always(s sighting) error {
	now := l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	s = l.unhidden(s)
	verdict := "which nobody registered"
	for _, c := range l.claims {
		gone, wasGone := c.goneFrom[s.server]
		held, wasHeld := c.heldBy[s.server]
		switch {
		case c.eid != s.eid:
		case !slices.Equal(s.rlocs, []netip.Addr{c.rloc}):
			// While a registration may be under way, only a server that had it, too
			// lately for it to expire, is known to have heard the withdrawal.
			heard := wasHeld && held.order < s.asked.order && time.Since(c.made) < decent.RegistrationTimeout
			if c.withdrawn && !wasGone && (heard && !s.asked.Before(c.ended) || s.asked.Sub(c.ended) > flightTime) {
				c.goneFrom[s.server] = now
			}
		case verdict == "":
		case c.expired(s.asked.Time):
			verdict = fmt.Sprintf("which ended %v ago", time.Since(c.ended))
		case wasGone && gone.order < s.asked.order:
			verdict = fmt.Sprintf("which was withdrawn, and gone from there %v ago", time.Since(gone.Time))
		default:
			if verdict = ""; !wasHeld {
				c.heldBy[s.server] = now
			}
		}
	}
	if len(s.rlocs) > 0 && verdict != "" {
		return fmt.Errorf("%v gives %s -> %v, %s", s.server, s.eid, s.rlocs, verdict)
	}
	return nil
}

// mended checks what must hold once the faults have stopped.
func (l *ledger) mended(s sighting) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	s = l.unhidden(s)
	var want []netip.Addr
	excused := false
	for _, c := range l.claims {
		if c.eid == s.eid && c.live() {
			want = append(want, c.rloc)
		}
		excused = excused || c.eid == s.eid && c.orphaned && !c.expired(s.asked.Time) && slices.Equal(s.rlocs, []netip.Addr{c.rloc})
	}
	if slices.Equal(s.rlocs, want) || excused && want == nil {
		return nil
	}
	return fmt.Errorf("%v gives %s -> %v, want %v", s.server, s.eid, s.rlocs, want)
}

func TestTheLedgerTellsRightAnswersFromWrong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l ledger
		want := func(what string, always, mended bool, server int, rlocs ...netip.Addr) {
			t.Helper()
			s := sighting{host(1), l.now(), rloc(server), rlocs}
			if a, m := l.always(s), l.mended(s); (a == nil) != always || (m == nil) != mended {
				t.Errorf("%s: got %v, and %v", what, a, m)
			}
		}
		want("never registered", false, false, 8, rloc(1))
		c := l.register(host(1), rloc(1), "a")
		want("missing", true, false, 8)
		want("registered", true, true, 8, rloc(1))
		want("at another address", false, false, 8, rloc(2))
		l.withdraw(c)
		want("withdrawn", true, true, 8)
		want("back again", false, false, 8, rloc(1))
		want("where the withdrawal has not come", true, false, 9, rloc(1))
		l.orphan(l.register(host(1), rloc(2), "a"))
		want("after a crash", true, true, 8, rloc(2))
		time.Sleep(decent.RegistrationTimeout + time.Second)
		want("long after a crash", false, false, 8, rloc(2))
	})
}
