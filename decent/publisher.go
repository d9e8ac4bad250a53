package decent

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// maxSubscriptions bounds a server's subscriptions. Past it, a request gets
	// a plain Map-Reply (RFC 9437 §7.2).
	maxSubscriptions = 100_000
	// A subscriber that is behind by this many changes, or for this long, loses its
	// subscription and is told so. Asking again is cheaper for both.
	maxBacklog = 1024
	maxLag     = time.Minute
	// publishGap paces one subscription's publications. What changes meanwhile
	// goes out together.
	publishGap = 100 * time.Millisecond

	// A member subscribes again whenever it refreshes an answer, so its
	// subscription need only outlast the answer by this much.
	memberSubscriptionSlack = time.Minute
	// RFC 9437 §5 ends a subscription to a hole after 15 minutes. It gives others
	// no end, but a subscriber may vanish and a mapping never change.
	holeSubscriptionLife = 15 * time.Minute
	subscriptionLife     = 24 * time.Hour
)

// A publisher is the Map-Server's side of publish/subscribe (RFC 9437).
type publisher struct {
	server *Server

	mu     sync.Mutex
	topics store.Table[map[wire.XTRID]*subscription]
	count  int
	serial uint64 // of the latest subscription
}

type subscription struct {
	eid    wire.EID
	xtr    wire.XTRID
	local  netip.Addr
	to     []netip.AddrPort
	asker  asker
	serial uint64
	nonce  uint64 // the last one used, by either side
	// ended subscriptions stay until they expire, for their nonce, and to mute
	// their EID within a wider subscription that is older (RFC 9437 §5).
	ended bool

	unsent      map[wire.EID]bool
	unconfirmed []wire.EID // sent, but not acknowledged
	behindSince time.Time  // since when something is unacknowledged
	delivery    *delivery
	sent        time.Time
	pacer       *time.Timer // set while a publication waits for its turn
	expiry      *time.Timer
}

func newPublisher(server *Server) *publisher {
	p := &publisher{server: server}
	server.store.Watch(p.changed)
	return p
}

// subscribe adds a subscription to each EID's longest match, or its hole, and confirms them in one
// Map-Notify. It returns the answers that must go in a Map-Reply instead.
func (p *publisher) subscribe(r request, a asker, eids []wire.EID) (refused []wire.Record) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var confirmed []wire.Record
	var added []*subscription
	for _, eid := range eids {
		// Looked up again under the lock, so that no change falls between the
		// answer and the subscription.
		answer := p.server.lookup(eid).Answer
		old := p.find(answer.Record.EID, r.query.Sender.XTR)
		switch {
		case old != nil && r.query.Nonce <= old.nonce:
			p.server.endpoint.drop(dropReplay, r.From)
			if a.member { // more likely restored from a backup, and it needs its answer
				refused = append(refused, answer.records()...)
			}
		case old == nil && p.count >= maxSubscriptions:
			p.server.endpoint.drop(dropTooManySubscriptions, r.From)
			refused = append(refused, answer.records()...)
		default:
			sub := &subscription{eid: answer.Record.EID, xtr: r.query.Sender.XTR, local: r.Local, to: r.replyTo, asker: a, nonce: r.query.Nonce}
			p.replace(sub, lifeOf(answer.Record, a.member))
			added, confirmed = append(added, sub), append(confirmed, answer.records()...)
		}
	}
	if len(added) > 0 {
		p.deliver(added, confirmed)
	}
	return refused
}

func lifeOf(rec wire.Record, member bool) time.Duration {
	switch {
	case member:
		return min(rec.TTL.Duration(), subscriptionLife) + memberSubscriptionSlack
	case rec.Negative():
		return holeSubscriptionLife
	default:
		return subscriptionLife
	}
}

// unsubscribes reports whether the request has the form that ends subscriptions.
func (r request) unsubscribes() bool {
	return r.query.Sender != nil && len(r.query.ITRRLOCs) == 1 && r.query.ITRRLOCs[0] == nil &&
		slices.ContainsFunc(r.query.Queries, func(q wire.Query) bool { return q.Subscribe })
}

func (p *publisher) unsubscribe(r request, who signer, port uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var records []wire.Record
	for _, q := range r.query.Queries {
		eid := q.EID.AsGroup()
		switch old := p.find(eid, r.query.Sender.XTR); {
		case !q.Subscribe || eid.Kind() == wire.KindNone || old == nil && p.count >= maxSubscriptions:
		case old != nil && r.query.Nonce <= old.nonce:
			p.server.endpoint.drop(dropReplay, r.From)
		default:
			p.replace(&subscription{eid: eid, xtr: r.query.Sender.XTR, nonce: r.query.Nonce, ended: true}, subscriptionLife)
			records = append(records, wire.Record{EID: q.EID})
		}
	}
	if len(records) > 0 {
		to := netip.AddrPortFrom(r.From.Addr(), port)
		p.server.endpoint.notify(who, wire.MapNotify{Nonce: r.query.Nonce, Records: records}, route{to, r.Local})
	}
}

func (p *publisher) find(eid wire.EID, xtr wire.XTRID) *subscription {
	subscribers, _ := p.topics.Get(eid)
	return subscribers[xtr]
}

func (p *publisher) replace(sub *subscription, life time.Duration) {
	if old := p.find(sub.eid, sub.xtr); old != nil {
		p.remove(old)
	}
	subscribers, found := p.topics.Get(sub.eid)
	if !found {
		subscribers = map[wire.XTRID]*subscription{}
		p.topics.Set(sub.eid, subscribers)
	}
	subscribers[sub.xtr] = sub
	p.count, p.serial, sub.serial = p.count+1, p.serial+1, p.serial+1
	sub.expiry = p.after(life, sub, func() { p.remove(sub) })
}

// after runs f under the lock, if sub is still in place by then.
func (p *publisher) after(wait time.Duration, sub *subscription, f func()) *time.Timer {
	return time.AfterFunc(wait, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.find(sub.eid, sub.xtr) == sub {
			f()
		}
	})
}

func (p *publisher) remove(sub *subscription) {
	p.halt(sub)
	sub.expiry.Stop()
	subscribers, _ := p.topics.Get(sub.eid)
	if delete(subscribers, sub.xtr); len(subscribers) == 0 {
		p.topics.Delete(sub.eid)
	}
	p.count--
}

// halt stops what is being sent for sub, or waits to be.
func (p *publisher) halt(sub *subscription) {
	if sub.pacer != nil {
		sub.pacer.Stop()
	}
	if sub.delivery != nil {
		p.server.notifier.cancel(sub.delivery)
	}
	sub.pacer, sub.delivery = nil, nil
}

// changed queues a change for everyone whose subscription it touches.
func (p *publisher) changed(change store.Change) {
	p.mu.Lock()
	defer p.mu.Unlock()
	eid := change.Record.EID
	if p.count == 0 {
		return
	}
	mutedUpTo := map[wire.XTRID]uint64{}
	for _, subscribers := range p.topics.Covering(eid) {
		for xtr, sub := range subscribers {
			if sub.ended {
				mutedUpTo[xtr] = max(mutedUpTo[xtr], sub.serial)
			} else if sub.serial > mutedUpTo[xtr] {
				p.queue(sub, eid)
			}
		}
	}
	for topic, subscribers := range p.topics.Inside(eid) {
		for _, sub := range subscribers {
			if topic != eid && !sub.ended {
				p.queue(sub, topic)
			}
		}
	}
}

func (p *publisher) queue(sub *subscription, eid wire.EID) {
	if sub.unsent == nil {
		sub.unsent = map[wire.EID]bool{}
	}
	if len(sub.unsent) <= maxBacklog {
		sub.unsent[eid] = true
	}
	if sub.pacer == nil {
		sub.pacer = p.after(publishGap-time.Since(sub.sent), sub, func() { p.publish(sub) })
	}
}

// publish sends all that the subscriber has not acknowledged, in place of any
// earlier publication. So one that is lost or overtaken loses nothing.
func (p *publisher) publish(sub *subscription) {
	p.halt(sub)
	for _, eid := range sub.unconfirmed {
		sub.unsent[eid] = true
	}
	if sub.behindSince.IsZero() {
		sub.behindSince = time.Now()
	}
	if len(sub.unsent) > maxBacklog || time.Since(sub.behindSince) > maxLag {
		p.server.endpoint.drop(dropBacklog, sub.to[0])
		p.settle(sub, false)
		return
	}
	sub.unconfirmed, sub.unsent = slices.SortedFunc(maps.Keys(sub.unsent), wire.EID.Compare), nil
	var records []wire.Record
	for _, eid := range sub.unconfirmed {
		records = append(records, p.server.current(eid))
	}
	sub.nonce++
	p.deliver([]*subscription{sub}, records)
}

// deliver sends one Map-Notify for subscriptions that share a subscriber and a nonce.
func (p *publisher) deliver(subs []*subscription, records []wire.Record) {
	first := subs[0]
	for i, rec := range records {
		records[i] = p.server.shownTo(first.asker, rec)
	}
	var d *delivery
	d = p.server.notifier.deliver(first.local, first.to, first.asker.signer, first.nonce, records, func(acked bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, sub := range subs {
			if sub.delivery == d {
				p.settle(sub, acked)
			}
		}
	})
	for _, sub := range subs {
		sub.delivery, sub.sent = d, time.Now()
	}
}

func (p *publisher) settle(sub *subscription, acked bool) {
	sub.delivery = nil
	if acked {
		sub.unconfirmed, sub.behindSince = nil, time.Time{}
		return
	}
	// Perhaps only the Acks were lost; then this lets the subscriber start again.
	p.remove(sub)
	farewell := wire.MapNotify{Nonce: sub.nonce, Records: []wire.Record{{EID: sub.eid, Action: wire.DropAuthFailure}}}
	p.server.endpoint.notify(sub.asker.signer, farewell, route{sub.to[0], sub.local})
}

func (p *publisher) close() { p.expel(func(wire.XTRID) bool { return true }) }

// expel ends the subscriptions of some subscribers.
func (p *publisher) expel(whom func(wire.XTRID) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var all []*subscription
	for _, subscribers := range p.topics.All() {
		all = slices.AppendSeq(all, maps.Values(subscribers))
	}
	for _, sub := range all {
		if whom(sub.xtr) {
			p.remove(sub)
		}
	}
}
