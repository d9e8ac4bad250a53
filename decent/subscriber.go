package decent

import (
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is the subscriber's side of publish/subscribe (RFC 9437).

// feedSpan is the run of nonces that belongs to one subscription. A request's
// nonce starts a run, and each publication adds one. So a publication's nonce
// says which subscription it is for, and the next request's is always higher, as
// §5 demands, with one counter to save instead of one for each EID.
const feedSpan = 1 << 16

// A feed is a subscription, as its subscriber sees it.
type feed struct {
	eid      wire.EID
	server   netip.Addr
	last     uint64
	assembly assembly
	expiry   *time.Timer
}

// feedNonce takes a stride of random length, to stay hard to guess.
func (q *Requester) feedNonce() uint64 {
	return q.endpoint.subscribeNonces.advance((1+random64()%4096)*feedSpan, feedSpan)
}

// Watch has f called with each record that a server publishes.
func (q *Requester) Watch(f func(wire.Record)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.watchers = append(q.watchers, f)
}

func (q *Requester) announce(changes []wire.Record) {
	q.mu.Lock()
	watchers := q.watchers
	q.mu.Unlock()
	for _, rec := range changes {
		for _, watcher := range watchers {
			watcher(rec)
		}
	}
}

func (q *Requester) handlePublication(p packet, m *wire.MapNotify) bool {
	who, genuine := verifyIn(q.credentials.domain, p, m.Auth, m.Sender)
	if !genuine {
		return false
	}
	changes, ack, ours := q.receive(m, p)
	if ack {
		q.endpoint.acknowledge(who, *m, p)
	}
	q.announce(changes)
	return ours
}

// receive sorts a genuine Map-Notify into confirmation, publication and repeat.
func (q *Requester) receive(m *wire.MapNotify, p packet) (changes []wire.Record, ack, ours bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	run, from := m.Nonce/feedSpan, p.From
	if a := q.attempts[m.Nonce]; a != nil {
		records, whole := a.assembly.add(m.Nonce, m.Records)
		if !whole {
			return nil, false, true
		}
		answer, found := q.conclude(m.Nonce, records, from)
		if found {
			q.follow(m.Nonce, answer)
		}
		return nil, found, true
	}
	if _, found := splitNotes(m.Records); found.has(noteRestarted) {
		if p.fresh {
			q.abandon(from.Addr())
		}
		return nil, false, false // the registrar acknowledges it
	}
	f := q.subscriptions[run]
	switch {
	case f == nil:
		// Unacknowledged, a subscription that we no longer want comes to an end.
		return nil, false, false
	case m.Nonce == f.last && len(m.Records) == 1 && m.Records[0].Action == wire.DropAuthFailure:
		f.expiry.Stop()
		delete(q.subscriptions, run)
		return []wire.Record{{EID: f.eid}}, false, true
	case m.Nonce <= f.last:
		q.endpoint.drop(dropReplay, from)
		return nil, m.Nonce == f.last, true // our Ack may have been lost
	}
	records, whole := f.assembly.add(m.Nonce, m.Records)
	if whole {
		f.last = m.Nonce
	}
	for _, rec := range records {
		if !rec.EID.Overlaps(f.eid) {
			continue
		}
		checked, ok := q.proven(rec, from)
		if !ok { // so that it is asked for, perhaps elsewhere
			checked = wire.Record{EID: rec.EID}
		}
		changes = append(changes, checked)
	}
	return changes, whole, true
}

// refillTime is how long a restarted server is given to get its registrations back.
const refillTime = 2 * time.Second

// abandon has everything asked for again that a restarted server was to publish.
func (q *Requester) abandon(server netip.Addr) {
	for run, f := range q.subscriptions {
		if f.server == server && f.expiry.Stop() {
			f.server = netip.Addr{}
			f.expiry = time.AfterFunc(refillTime, func() {
				q.forget(run)
				q.announce([]wire.Record{{EID: f.eid}})
			})
		}
	}
}

func (q *Requester) forget(run uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.subscriptions, run)
}

// follow keeps a confirmed subscription for as long as its server does.
func (q *Requester) follow(nonce uint64, answer Answer) {
	run := nonce / feedSpan
	q.subscriptions[run] = &feed{
		eid: answer.Record.EID, server: answer.Server, last: nonce,
		expiry: time.AfterFunc(lifeOf(answer.Record, true), func() { q.forget(run) }),
	}
}

// Close forgets the subscriptions. Their servers do so too within minutes, or at
// the next publication that goes unacknowledged.
func (q *Requester) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, f := range q.subscriptions {
		f.expiry.Stop()
	}
	clear(q.subscriptions)
}
