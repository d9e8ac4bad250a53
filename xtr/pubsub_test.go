package xtr_test

import (
	"slices"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func (r *router) subscription(text string, itrRLOCs ...wire.Address) []byte {
	r.nonce += 100 // past any publication
	return r.request(wire.MapRequest{Sender: r.sender, ITRRLOCs: itrRLOCs, Queries: []wire.Query{{EID: eid(text), Subscribe: true}}})
}

// wantPublication expects a Map-Notify with the nonce that is this far past the
// last request's, and acknowledges it.
func (r *router) wantPublication(step uint64, want string) {
	r.w.t.Helper()
	m := r.receive(time.Second)
	notify, _ := m.(*wire.MapNotify)
	if describe(m) != "notify; "+want || notify.Nonce != r.nonce+step {
		r.w.t.Fatalf("got %q, %+v; want %q with nonce %d", describe(m), m, want, r.nonce+step)
	}
	notify.Ack = true
	r.send(r.must(r.key.SealNotify(*notify, r.scheme)))
}

func (r *router) wantNothing() {
	r.w.t.Helper()
	if m := r.receive(time.Minute); m != nil {
		r.w.t.Fatalf("got %s", describe(m))
	}
}

// subscribed runs a test with a subscriber to 10.9.0.0/24, which the ETR has registered.
func subscribed(t *testing.T, test func(t *testing.T, server *node, etr, itr *router)) {
	t.Helper()
	standAlone(t, func(t *testing.T, server *node, etr *router) {
		itr := server.w.router(8, "old")
		itr.register("10.8.0.0/24")
		etr.register("10.9.0.0/24")
		itr.send(itr.subscription("10.9.0.1"))
		itr.wantPublication(0, "10.9.0.0/24 -> [192.0.2.9] 10")
		test(t, server, etr, itr)
	})
}

func TestASubscriberIsToldOfEachChangeAndOfTheEnd(t *testing.T) { // RFC 9437 §5, §6
	subscribed(t, func(_ *testing.T, _ *node, etr, itr *router) {
		etr.register("10.9.0.0/24", "10.9.1.0/24") // a renewal, and another prefix
		itr.wantNothing()
		etr.wantNotify(etr.proxyRegister(record("10.9.0.0/24", rloc(19))))
		itr.wantPublication(1, "10.9.0.0/24 -> [192.0.2.19] 10")
		etr.register("10.9.0.128/25")
		itr.wantPublication(2, "10.9.0.128/25 -> [192.0.2.9] 10")
		etr.wantNotify(etr.proxyRegister(withdrawn(record("10.9.0.128/25"))))
		itr.wantPublication(3, "10.9.0.128/25 no-action 0")
		time.Sleep(3*time.Minute - 500*time.Millisecond)
		itr.wantPublication(4, "10.9.0.0/24 no-action 0")
	})
}

func TestASubscriptionToAHoleAnnouncesWhatFillsIt(t *testing.T) {
	subscribed(t, func(_ *testing.T, _ *node, etr, itr *router) {
		itr.send(itr.subscription("10.9.200.1"))
		itr.wantPublication(0, "10.9.128.0/17 natively-forward 1")
		etr.register("10.9.200.0/24")
		itr.wantPublication(1, "10.9.200.0/24 -> [192.0.2.9] 10")
	})
}

func TestAnUnacknowledgedPublicationIsRepeatedAndThenEndsTheSubscription(t *testing.T) { // RFC 9301 §5.7
	subscribed(t, func(t *testing.T, _ *node, etr, itr *router) {
		time.Sleep(time.Second)
		etr.register("10.9.0.128/25")
		var seconds []int
		var last wire.Message
		for start := time.Now(); time.Since(start) < 2*time.Minute; {
			if m := itr.receive(time.Second); m != nil {
				seconds, last = append(seconds, int(time.Since(start).Round(time.Second).Seconds())), m
			}
		}
		if !slices.Equal(seconds, []int{0, 3, 6, 9, 15, 27, 51, 54}) || describe(last) != "notify; 10.9.0.0/24 drop-auth-failure 0" {
			t.Errorf("sent at %v, and last %s", seconds, describe(last))
		}
		etr.register("10.9.0.64/26")
		itr.wantNothing()
	})
}

func TestUnsubscribingEndsPublicationsForGood(t *testing.T) {
	subscribed(t, func(t *testing.T, server *node, etr, itr *router) {
		itr.send(itr.subscription("10.9.0.128/25", nil))
		itr.wantPublication(0, "10.9.0.128/25 no-action 0")
		etr.register("10.9.0.128/25")
		itr.wantNothing()
		etr.register("10.9.0.0/26")
		if got := describe(itr.receive(time.Second)); got != "notify; 10.9.0.0/26 -> [192.0.2.9] 10" {
			t.Errorf("for the rest of the prefix, got %s", got)
		}

		recorded := itr.subscription("10.9.0.100")
		itr.send(itr.subscription("10.9.0.0/24", nil))
		itr.wantPublication(0, "10.9.0.0/24 no-action 0")
		itr.wantSilence(recorded)
		server.wantDrops("replayed", 1)
		etr.register("10.9.0.64/26")
		itr.wantNothing()
	})
}

func TestWithoutAKeyASubscriptionGetsAPlainReply(t *testing.T) {
	subscribed(t, func(t *testing.T, server *node, _, _ *router) {
		stranger := server.w.router(66, "none")
		if got := describe(stranger.exchange(stranger.subscription("10.9.0.1"))); got != "10.9.0.0/24 -> [192.0.2.9] 10" {
			t.Errorf("got %s", got)
		}
	})
}
