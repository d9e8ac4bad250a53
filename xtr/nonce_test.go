package xtr_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Only its nonce says whether a Map-Notify is for a registration or a subscription.
func TestANodesRegistrationsAndSubscriptionsHaveNoncesFarApart(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(2, pullSection)
		time.Sleep(warmUp)
		var registration, subscription atomic.Uint64
		w.net.SetTap(func(p decenttest.Packet) {
			if m, ok := decoded(p).(*wire.MapNotify); ok && m.Records[0].EID == eid(host(1)) {
				subscription.Store(m.Nonce)
			} else if ok {
				registration.Store(m.Nonce)
			}
		})
		nodes[2].wantFinds(1)
		time.Sleep(time.Minute)
		if r, s := registration.Load(), subscription.Load(); r == 0 || s == 0 || max(r, s)-min(r, s) < 1<<62 {
			t.Errorf("they are %#x and %#x", r, s)
		}
	})
}
