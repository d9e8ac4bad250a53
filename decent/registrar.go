package decent

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// RegistrarOptions adapt a [Registrar] to a seed-group. The zero value sends
// plain Map-Registers. The functions are called with the registrar locked, except
// for Contact, and must not block.
type RegistrarOptions struct {
	// Send replaces the control port as the way to a server. The turn rises each
	// time that the server does not answer, so that another way can be tried.
	Send func(message []byte, server netip.Addr, turn int)
	// Lacks reports whether this node holds nothing that a server has registered.
	// The server is then asked to register in return.
	Lacks func(server netip.Addr) bool
	// Contact is called when a server answers for the first time, or after a
	// silence, and when an unknown one answers a multicast.
	Contact func(server netip.Addr)
	// MaxRetry returns how far apart the retries to a long-dead server may grow.
	// The default is the minute of RFC 9301 §5.7.
	MaxRetry func(server netip.Addr) time.Duration
	// Checks finds servers that have lost their state.
	Checks Checks
	// IsSeed reports whether a server is one through which nodes join.
	IsSeed func(server netip.Addr) bool
	// Anywhere takes servers of any address family, through relays if need be.
	Anywhere bool
}

// A Registrar keeps mappings registered with servers: it sends them in batches,
// repeats each until a Map-Notify confirms it, and renews it every minute.
//
// A multicast address can stand for a server. What is sent to it counts as sent to
// every other server too, and is repeated only to those that do not confirm it.
type Registrar struct {
	endpoint    *Endpoint
	credentials credentials
	options     RegistrarOptions
	questions   twinQuestions

	mu       sync.Mutex
	links    map[netip.Addr]*link
	due      map[*link]bool // have something to send
	flusher  *time.Timer
	renewer  *time.Timer
	renewals int
	drained  chan struct{} // made by Close; closed when nothing is worth waiting for
	closed   bool
	// unconfirmed is set as the registrar closes.
	unconfirmed []withdrawal
	leftovers   map[Claim]map[netip.Addr]leftover // by server
}

// NewRegistrar returns the registrar with which this node registers with other members.
func (s *Server) NewRegistrar(options RegistrarOptions) *Registrar {
	return newRegistrar(s.endpoint, s.credentials(), options)
}

func newRegistrar(endpoint *Endpoint, c credentials, options RegistrarOptions) *Registrar {
	if options.Send == nil {
		options.Send = func(message []byte, server netip.Addr, turn int) {
			endpoint.send(message, controlPort(server), endpoint.SourceFor(c.domain, server, turn))
		}
	}
	if options.MaxRetry == nil {
		options.MaxRetry = func(netip.Addr) time.Duration { return time.Minute }
	}
	r := &Registrar{endpoint: endpoint, credentials: c, options: options, links: map[netip.Addr]*link{}, due: map[*link]bool{}, leftovers: map[Claim]map[netip.Addr]leftover{}}
	r.mu.Lock()
	defer r.mu.Unlock()
	// The first period is cut at random, so that nodes started together drift apart.
	spread := RegisterInterval / 4
	if options.Checks != CheckNone { // between them, their renewals then check on a server
		spread = RegisterInterval / 2
	}
	r.renewer = r.after(RegisterInterval-time.Duration(random64()%uint64(spread)), r.renew)
	r.planChecks(checkGap - checkGap/4 + time.Duration(random64()%uint64(checkGap/2)))
	endpoint.handlers = append(endpoint.handlers, r.handle)
	endpoint.OnMove(r.moved)
	endpoint.registrars = append(endpoint.registrars, r)
	return r
}

// after runs f under the lock, unless the registrar is closed by then.
func (r *Registrar) after(wait time.Duration, f func()) *time.Timer {
	return time.AfterFunc(wait, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if !r.closed {
			f()
			r.checkDrained()
		}
	})
}

// Put registers reg with these servers, or withdraws it if its TTL is 0. Servers
// of an address family that this node lacks are left out.
func (r *Registrar) Put(reg store.Registration, servers ...netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, server := range servers {
		l := r.links[server]
		if r.drained != nil || !r.canReach(server) || reg.Record.TTL == 0 && (l == nil || l.items[ClaimOf(reg)] == nil) {
			continue
		}
		r.linkTo(server).put(&reg)
	}
	if reg.Record.TTL == 0 && r.drained == nil {
		r.withdrawLeftovers(ClaimOf(reg))
	}
}

func (r *Registrar) linkTo(server netip.Addr) *link {
	if r.links[server] == nil {
		r.links[server] = newLink(r, server)
		r.endpoint.meet(r.credentials.domain, server)
	}
	return r.links[server]
}

func (r *Registrar) canReach(server netip.Addr) bool {
	return r.endpoint.CanReach(server) || r.options.Anywhere && r.endpoint.Meshes(r.credentials.domain)
}

// moved tries again, from the node's new place, whatever has gone unanswered.
func (r *Registrar) moved() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		if l.turn = 0; len(l.flights)+len(l.queue) > 0 {
			l.timeouts = min(l.timeouts, 1)
			l.restart()
		}
	}
}

// Forget stops talking to a server, and withdraws nothing from it.
func (r *Registrar) Forget(server netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[server]; l != nil {
		r.drop(l)
	}
}

// Nudge says that a server has shown a sign of life. If it was silent, or if it
// lacks this node's registrations, they are sent to it now.
func (r *Registrar) Nudge(server netip.Addr, lacks bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// The answer to one nudge must have time to come, or two members would nudge each other for ever.
	if l := r.links[server]; l != nil && ((l.silent() || l.cameTooEarly()) && time.Since(l.nudged) >= firstRetry || lacks && l.wasIdle()) {
		if lacks && !l.confirmed.IsZero() && !l.up() { // it is back, and the turn may have come to a dead relay
			l.turn = 0
		}
		l.nudged = time.Now()
		l.restart()
	}
}

// Confirmed reports whether a server has answered, and not fallen silent since.
func (r *Registrar) Confirmed(server netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := r.links[server]
	return l != nil && l.up()
}

func (r *Registrar) drop(l *link) {
	l.stopTimer()
	delete(r.links, l.server)
	delete(r.due, l)
}

// wake has a link flushed soon: not now, so that changes made together share a message.
func (r *Registrar) wake(l *link) {
	r.due[l] = true
	if r.flusher == nil {
		r.flusher = r.after(0, r.flush)
	}
}

func (r *Registrar) flush() {
	if r.flusher = nil; r.endpoint.place.Load().reach.Unsure && r.drained == nil { // until it has moved
		return
	}
	for l := range r.due {
		if l.server.IsMulticast() {
			l.flush()
		}
	}
	for l := range r.due {
		l.flush()
	}
	clear(r.due)
}

// reassert repeats a registration that was just withdrawn at one address, wherever it
// should still be. Two addresses may be one server, which has now forgotten it.
func (r *Registrar) reassert(claim Claim) {
	if r.drained != nil {
		return
	}
	for _, l := range r.links {
		if it := l.items[claim]; it != nil && it.reg.Record.TTL > 0 {
			l.enqueue(it)
		}
	}
}

// detourRenewals is how many renewals go a way round before the first way is tried again.
const detourRenewals = 10

func (r *Registrar) renew() {
	r.renewals++
	r.pruneLeftovers()
	for _, l := range r.links {
		if r.renewals%detourRenewals == 0 && !l.silent() {
			l.turn = 0
		}
		r.endpoint.meet(r.credentials.domain, l.server)
		l.requeueAll()
	}
	r.renewer.Reset(RegisterInterval)
	r.planChecks(checkGap)
}

func (r *Registrar) handle(p packet) bool {
	m, isNotify := p.Message.(*wire.MapNotify)
	if !isNotify || m.Ack {
		return false
	}
	who, genuine := verifyIn(r.credentials.domain, p, m.Auth, m.Sender)
	if !genuine {
		return false
	}
	r.endpoint.strangers.forget(p.From.Addr())
	records, found := splitNotes(m.Records)
	if run, asked := found.number(noteRun); asked {
		if run == uint64(r.endpoint.run) {
			r.endpoint.acknowledge(who, *m, p)
			r.displaced(m.Nonce, p.From.Addr(), found)
		}
		return true
	}
	if found.has(noteRestarted) {
		if r.endpoint.acknowledge(who, *m, p); !p.fresh { // our Ack may have been lost
			r.endpoint.drop(dropReplay, p.From)
			return true
		}
	}
	contact, ours := r.notified(p.From, m.Nonce, records, found)
	if contact.IsValid() && r.options.Contact != nil {
		r.options.Contact(contact)
	}
	return ours
}

// displaced takes a server's word that another node, perhaps a twin, has registered in this one's place.
func (r *Registrar) displaced(nonce uint64, server netip.Addr, found notes) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[server]; l != nil && r.questions.isNew(nonce, server) {
		r.endpoint.noteTwinIn(found)
		l.distrusted()
	}
}

// notified takes in a genuine Map-Notify, and returns the server with which it
// makes contact, if any.
func (r *Registrar) notified(from netip.AddrPort, nonce uint64, records []wire.Record, found notes) (contact netip.Addr, ours bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return contact, false
	}
	defer r.checkDrained()
	l := r.links[from.Addr()]
	if cookie, restarted := found.cookie(noteRestarted); restarted {
		if l != nil && (cookie != l.lastCookie || l.silent()) { // or it has crossed our answer
			l.challenged(cookie)
		}
		return contact, true
	}
	if l == nil || l.flight(nonce) == nil {
		// A server with several addresses may answer from another one.
		if l = r.senderOf(nonce); l == nil {
			return contact, false
		}
	}
	if l.server.IsMulticast() {
		if known := r.links[from.Addr()]; found.has(noteSystem) || known != nil && known.up() && !known.silent() {
			return contact, true
		}
		return from.Addr(), true
	}
	wasUp, wasChallenged := l.up(), l.cookie != nil
	if l.answered(nonce, records, found); l.up() && !wasUp {
		contact = l.server
	}
	if contact.IsValid() || wasChallenged && l.cookie == nil {
		r.checkRing()
	}
	return contact, true
}

// senderOf returns the link that sent a nonce; the multicast link if it was shared.
func (r *Registrar) senderOf(nonce uint64) (sender *link) {
	for _, l := range r.links {
		if l.flight(nonce) != nil && (sender == nil || l.server.IsMulticast()) {
			sender = l
		}
	}
	return sender
}

// Close withdraws everything, and waits until ctx ends for the servers that have
// been answering to confirm it.
func (r *Registrar) Close(ctx context.Context) {
	r.mu.Lock()
	drained := make(chan struct{})
	r.drained = drained
	for claim := range r.leftovers {
		if !r.endpoint.spares(claim) {
			r.withdrawLeftovers(claim)
		}
	}
	for _, l := range r.links {
		l.withdrawAll()
	}
	r.flush()
	r.checkDrained()
	r.mu.Unlock()

	select {
	case <-drained:
	case <-ctx.Done():
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.shut()
}

func (r *Registrar) checkDrained() {
	if r.drained == nil || r.closed {
		return
	}
	for _, l := range r.links {
		if l.worthWaitingFor {
			return
		}
	}
	close(r.drained)
	r.shut()
}

func (r *Registrar) shut() {
	r.closed = true
	r.renewer.Stop()
	for _, l := range r.links {
		r.noteUnconfirmed(l)
		r.drop(l)
	}
}
