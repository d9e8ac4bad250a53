package session

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestRekeyingByTimeLosesNoPacketInFlight(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		w.network.SetFaults(decenttest.Faults{Delay: 40 * time.Millisecond})
		there, back := a.channelTo(b.addr), b.channelTo(a.addr)
		want(there)
		w.pass(time.Second)
		w.deliver(there.Session(), b)
		used := map[*Session]bool{}
		for range 5 * rekeyInterval / time.Second {
			used[there.Session()] = true
			ping, pong := sealed(there.Session(), nil, 0), sealed(back.Session(), nil, 0)
			w.pass(time.Second)
			if err := errors.Join(b.open(ping), a.open(pong)); err != nil {
				w.Fatal(err)
			}
		}
		if len(used) < 5 {
			w.Errorf("%d sessions in five intervals", len(used))
		}
	})
}

func TestRekeyingByVolume(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		c := w.connect(a, b)
		old := c.Session()
		old.counters[1].Add(rekeyPackets)
		late := sealed(old, nil, 0)
		w.pass(reviewDelay)
		if err := b.open(late); err != nil || c.Session() == old {
			w.Errorf("replaced: %v; a late packet: %v", c.Session() != old, err)
		}
		w.deliver(c.Session(), b)
	})
}

func TestIdleKeysAreForgotten(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		c := w.connect(a, b)
		captured := sealed(c.Session(), nil, 0)
		w.pass(grace * rekeyInterval)
		if err := b.open(captured); !errors.Is(err, ErrUnknown) || c.Session() != nil || a.sessionCount()+b.sessionCount() != 0 {
			w.Errorf("got %v, with %d and %d sessions", err, a.sessionCount(), b.sessionCount())
		}
	})
}

func TestHeldPacketsAreBoundedAndLeaveInOrder(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		w.network.SetFaults(decenttest.Faults{Delay: time.Millisecond})
		c := a.channelTo(b.addr)
		var sent []int
		for i := range maxHeldPackets + 10 {
			c.Hold(100, func(*Session) { sent = append(sent, i) })
		}
		w.pass(time.Second)
		if len(sent) != maxHeldPackets || !slices.IsSorted(sent) || a.heldBytes != 0 {
			w.Errorf("sent %v; %d bytes are still held", sent, a.heldBytes)
		}
	})
}

func TestAnUnansweredExchangeIsReportedAndHoldsNothing(t *testing.T) {
	inFleet(t, func(w *world) {
		a, absent := w.start(1, AESGCM), addrOf(2)
		a.Channel(Peer{Domain: a.domain, Addr: absent}, wire.MustParseEID("10.77.0.2")).Hold(100, func(*Session) { w.Error("sent without keys") })
		w.pass(10 * time.Second)
		if _, failed := a.Status(); !slices.Equal(failed, []netip.Addr{absent}) || a.heldBytes != 0 || len(a.requests) != 0 {
			w.Errorf("failed: %v; %d bytes and %d requests are left", failed, a.heldBytes, len(a.requests))
		}
	})
}

func TestADoubtedSessionIsKeptIfThePeerHasItAndReplacedIfNot(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		c := w.connect(a, b)
		first := c.Session()
		c.Doubt()
		if want(c); c.Session() != first {
			w.Error("it was not kept")
		}
		b.mu.Lock()
		b.end(b.all()[0])
		b.mu.Unlock()
		c.Doubt()
		want(c)
		w.deliver(c.Session(), b)
	})
}

func TestSessionsEndWithTheNetworkKeyThatMadeThem(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		c := w.connect(a, b)
		old := c.Session()
		for _, others := range [][]trust.Key{{networkKey}, nil} {
			a.domain.SetKeys(trust.NewKey("next"), others)
			b.domain.SetKeys(trust.NewKey("next"), others)
			a.Recheck()
			b.Recheck()
			synctest.Wait()
			w.deliver(c.Session(), b)
		}
		if err := b.open(sealed(old, nil, 0)); !errors.Is(err, ErrUnknown) {
			w.Errorf("under the old key: %v", err)
		}
	})
}

func TestARevocationEndsSessionsAtOnce(t *testing.T) {
	inCommunity(t, func(w *world) {
		a, b := w.pair()
		s := w.connect(a, b).Session()
		if err := b.endpoint.Revoke(w.admin.Revoke(a.endpoint.ID(), "a")); err != nil {
			w.Fatal(err)
		}
		if err := b.open(sealed(s, nil, 0)); !errors.Is(err, ErrUnknown) {
			w.Errorf("got %v", err)
		}
	})
}
