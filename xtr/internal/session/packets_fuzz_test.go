package session

import (
	"bytes"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// FuzzSealedDataAndKeyExchange takes its input as a data packet, as the content of one,
// and as a member's request and reply.
func FuzzSealedDataAndKeyExchange(f *testing.F) {
	s, _ := keyed(AESGCM)
	genuine, public := sealed(s, []byte("packet"), 0), bytes.Repeat([]byte{9}, 32)
	offer := offerOf(ChaCha20Poly1305, public, addrOf(2))
	f.Add(genuine)
	f.Add(must(offer.AppendBinary(nil)))
	f.Add(must((&wire.MapReply{Probe: true, Records: []wire.Record{{Locators: []wire.Locator{{Address: offer.ITRRLOCs[0]}}}}}).AppendBinary(nil)))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, receiver := keyed(AESGCM)
		if receiver.open(b) == nil && !bytes.Equal(b, genuine) {
			t.Error("a forged packet opened")
		}
		if got, _, err := receiver.Open(sealed(s, b, 1)); err != nil || !bytes.Equal(got, b) {
			t.Errorf("came back as %x, %v", got, err)
		}
		m, err := wire.Decode(b)
		if err != nil {
			return
		}
		inFleet(t, func(w *world) {
			target, member := w.pair()
			requests := w.intercept(member.addr)
			c := target.channelTo(member.addr)
			want(c)
			asked := messageOf(<-requests).(*wire.MapRequest)
			if reply, isReply := m.(*wire.MapReply); isReply {
				reply.Nonce = asked.Nonce
			}
			if member.ask(target, m); target.sessionCount() > 1 {
				w.Errorf("%d sessions from one message", target.sessionCount())
			}
			w.network.SetFilter(nil)
			c.Doubt()
			want(c)
			w.pass(2 * checkInterval)
			w.deliver(w.connect(target, member).Session(), member)
		})
	})
}
