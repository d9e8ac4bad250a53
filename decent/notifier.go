package decent

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// notifyWaits is how long each transmission of an unsolicited Map-Notify waits
// for its Ack: three repeats 3 seconds apart, then three more, backing off
// (RFC 9301 §5.7).
var notifyWaits = [...]time.Duration{
	3 * time.Second, 3 * time.Second, 3 * time.Second, 6 * time.Second, 12 * time.Second, 24 * time.Second, 3 * time.Second,
}

// A notifier sends unsolicited Map-Notifies until they are acknowledged.
type notifier struct {
	endpoint *Endpoint

	mu      sync.Mutex
	pending map[uint64][]*delivery // by nonce, which the subscribers choose
	closed  bool
}

type delivery struct {
	local    netip.Addr
	to       []netip.AddrPort // tried in turn (RFC 9437 §6)
	who      signer
	nonce    uint64
	messages [][]byte
	sent     int
	timer    *time.Timer
	done     func(acked bool)
}

func newNotifier(endpoint *Endpoint) *notifier {
	return &notifier{endpoint: endpoint, pending: map[uint64][]*delivery{}}
}

// deliver calls done, from another goroutine, unless the delivery is cancelled first.
func (n *notifier) deliver(local netip.Addr, to []netip.AddrPort, who signer, nonce uint64, records []wire.Record, done func(acked bool)) *delivery {
	d := &delivery{local: local, to: to, who: who, nonce: nonce, done: done}
	for _, part := range split(records, roomIn(who.domain)) {
		if message, err := n.endpoint.sealNotify(who, wire.MapNotify{Nonce: nonce, Records: part}, route{to[0], local}); err == nil {
			d.messages = append(d.messages, message)
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.closed {
		n.pending[nonce] = append(n.pending[nonce], d)
		n.transmit(d)
	}
	return d
}

func (n *notifier) transmit(d *delivery) {
	for _, message := range d.messages {
		n.endpoint.send(message, d.to[d.sent%len(d.to)], d.local)
	}
	d.timer = time.AfterFunc(notifyWaits[d.sent], func() {
		if n.timedOut(d) {
			d.done(false)
		}
	})
	d.sent++
}

// timedOut sends again, or reports that this was the last try.
func (n *notifier) timedOut(d *delivery) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if d.sent < len(notifyWaits) && slices.Contains(n.pending[d.nonce], d) {
		n.transmit(d)
		return false
	}
	return n.remove(d)
}

// handleAck reports whether the Ack ends a delivery.
func (n *notifier) handleAck(p packet, ack *wire.MapNotify) bool {
	n.mu.Lock()
	candidates := slices.Clone(n.pending[ack.Nonce])
	n.mu.Unlock()
	for _, d := range candidates {
		if len(candidates) > 1 && !slices.Contains(d.to, p.From) {
			continue
		}
		if d.who.signed(p, ack) && n.cancel(d) {
			d.done(true)
			return true
		}
	}
	return false
}

// cancel reports whether the delivery was still under way.
func (n *notifier) cancel(d *delivery) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.remove(d)
}

func (n *notifier) remove(d *delivery) bool {
	i := slices.Index(n.pending[d.nonce], d)
	if i < 0 {
		return false
	}
	d.timer.Stop()
	if n.pending[d.nonce] = slices.Delete(n.pending[d.nonce], i, i+1); len(n.pending[d.nonce]) == 0 {
		delete(n.pending, d.nonce)
	}
	return true
}

func (n *notifier) close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.closed = true
	for _, deliveries := range n.pending {
		for _, d := range deliveries {
			d.timer.Stop()
		}
	}
	clear(n.pending)
}
