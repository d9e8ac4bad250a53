package decent

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// How many Map-Registers may await their answer from one server.
	window       = 32
	silentWindow = 4

	// firstRetry is the first wait of RFC 9301 §5.7, which then doubles.
	firstRetry = time.Second
	// quickRetry replaces it for a member not yet heard from, since members often
	// start together, for a link's first second, in which relays may not know both
	// ends yet, and for a withdrawal that holds up a stop.
	quickRetry = 250 * time.Millisecond
	// retryPerServer stretches the first wait, up to crowdedRetry, for a node that
	// addresses many servers at once. In a crowd that starts together answers are slow,
	// and retries, with the detours that they set off, would make them slower still.
	retryPerServer = 40 * time.Millisecond
	crowdedRetry   = 4 * time.Second
	// steadyRetry is where the doubling first stops, so that a network mends
	// quickly after a fault. The wait grows on only as a silence gets old.
	steadyRetry = 15 * time.Second
	retryAgeing = 60

	// downAfter is how many timeouts in a row are more than bad luck.
	downAfter = 3
	// maxDemands is how many challenges in a row are met without waiting.
	maxDemands = 3
)

// A link is a registrar's state with one server. Its registrar's lock guards it.
type link struct {
	registrar *Registrar
	server    netip.Addr
	made      time.Time

	items   map[Claim]*item
	queue   []*item            // waiting to be sent
	flights map[uint64]*flight // sent, by nonce
	late    map[uint64]*flight // given up lately; an answer still counts
	timer   *time.Timer

	cookie      *trust.Cookie // to repeat until it is accepted
	lastCookie  trust.Cookie
	demands     int       // challenges since the last confirmation or timeout
	timeouts    int       // since the last confirmation
	turn        int       // timeouts ever
	confirmed   time.Time // when the last one came
	silentSince time.Time
	nudged      time.Time // when a sign of life last restarted it
	twinned     bool      // the server keeps to a twin of this node
	otherSystem string    // what the server said that it belongs to instead

	missedRenewal   bool
	worthWaitingFor bool // the registrar is closing, and this server is likely to confirm
}

// An item is one registration, or its withdrawal, at one server.
type item struct {
	reg    *store.Registration
	added  time.Time
	queued bool
	state  RegistrationState
}

type flight struct {
	items   []*item
	sent    time.Time
	renewal bool
}

func newLink(r *Registrar, server netip.Addr) *link {
	return &link{registrar: r, server: server, made: time.Now(), items: map[Claim]*item{}, flights: map[uint64]*flight{}}
}

func (l *link) up() bool     { return !l.confirmed.IsZero() && l.timeouts < downAfter }
func (l *link) silent() bool { return l.timeouts > 0 }

func (l *link) put(reg *store.Registration) {
	old := l.items[ClaimOf(*reg)]
	if old != nil && old.reg.Proxy == reg.Proxy && old.reg.Merge == reg.Merge && old.reg.Record.Equal(reg.Record) {
		return
	}
	it := &item{reg: reg, added: time.Now(), state: StatePending}
	l.items[ClaimOf(*reg)] = it
	l.enqueue(it)
}

func (l *link) current(it *item) bool { return l.items[ClaimOf(*it.reg)] == it }

func (l *link) enqueue(it *item) {
	switch {
	case !l.current(it):
	case it.reg.Record.TTL == 0 && time.Since(it.added) > RegistrationTimeout:
		l.finish(it) // it has expired there by now
	case !it.queued:
		it.queued, l.queue = true, append(l.queue, it)
		l.registrar.wake(l)
	}
}

// finish forgets a withdrawal, and the link with its last item.
func (l *link) finish(it *item) {
	if delete(l.items, ClaimOf(*it.reg)); len(l.items) == 0 {
		l.registrar.drop(l)
	}
}

// requeueAll renews everything. A server that is long silent gets only the
// retries, until it answers one.
func (l *link) requeueAll() {
	if l.missedRenewal = l.silent() && time.Since(l.confirmed) > RegisterInterval+steadyRetry; l.missedRenewal {
		return
	}
	for _, it := range l.items {
		l.enqueue(it)
	}
}

// check renews any one registration, unless something else is under way.
func (l *link) check() {
	for _, it := range l.items {
		if len(l.flights) == 0 {
			l.enqueue(it)
		}
		return
	}
}

// restart sends everything now, whatever is under way.
func (l *link) restart() {
	l.stopTimer()
	l.pruneLate()
	maps.Copy(l.late, l.flights)
	clear(l.flights)
	for _, it := range l.items {
		l.enqueue(it)
	}
	l.registrar.wake(l)
}

// pruneLate makes room for flights that are given up. A server that is only slow
// answers the oldest message first, so those are kept for a while.
func (l *link) pruneLate() {
	maps.DeleteFunc(l.late, func(_ uint64, f *flight) bool { return time.Since(f.sent) > steadyRetry })
	if l.late == nil || len(l.late) > window {
		l.late = map[uint64]*flight{}
	}
}

func (l *link) withdrawAll() {
	maps.DeleteFunc(l.items, func(claim Claim, it *item) bool { return it.reg.Record.TTL > 0 && l.registrar.endpoint.spares(claim) })
	l.worthWaitingFor = l.up() && len(l.items) > 0
	l.timeouts = 0
	for _, it := range l.items {
		l.put(new(Withdrawal(*it.reg)))
	}
	l.restart()
}

func (l *link) flush() {
	limit := window
	if !l.up() {
		limit = silentWindow
	}
	for len(l.flights) < limit {
		batch := l.nextBatch()
		if len(batch) == 0 {
			break
		}
		l.send(batch)
	}
	if l.timer == nil && len(l.flights) > 0 {
		var timer *time.Timer
		timer = l.registrar.after(l.retryWait(), func() {
			if l.timer == timer {
				l.timedOut()
			}
		})
		l.timer = timer
	}
}

// nextBatch takes from the queue as many items as can share a message.
func (l *link) nextBatch() []*item {
	var batch []*item
	for room := roomIn(l.registrar.credentials.domain); len(l.queue) > 0; l.queue = l.queue[1:] {
		it := l.queue[0]
		if !it.queued || !l.current(it) {
			continue
		}
		room -= l.recordOf(it).Size()
		if len(batch) > 0 {
			// An older server may refuse a whole message for one record's sake.
			first := batch[0].reg
			if room < 0 || !l.registrar.credentials.scheme.IsStandard() ||
				l.renews(batch[0]) != l.renews(it) || first.Proxy != it.reg.Proxy || first.Merge != it.reg.Merge || first.Owner.Origin != it.reg.Owner.Origin {
				break
			}
		}
		it.queued, batch = false, append(batch, it)
	}
	return batch
}

// renews reports whether an item need only be named. In a community that spares
// sending and checking its proof every minute.
func (l *link) renews(it *item) bool {
	return it.state == StateRegistered && l.registrar.credentials.domain.Community() != nil
}

func (l *link) recordOf(it *item) wire.Record {
	if l.renews(it) {
		return wire.Record{EID: it.reg.Record.EID, TTL: it.reg.Record.TTL}
	}
	return it.reg.Record
}

func (l *link) send(batch []*item) {
	r, first := l.registrar, batch[0].reg
	m := wire.MapRegister{
		ProxyReply: first.Proxy, Merge: first.Merge, WantNotify: true, SecurityCapable: r.credentials.secure,
		Nonce:  r.endpoint.registerNonces.next(),
		Sender: &wire.Sender{XTR: r.endpoint.id, Site: r.credentials.siteID()},
	}
	if !r.credentials.scheme.IsStandard() && first.Owner.Origin == 0 {
		// An older server takes the bit at its word, and the batch is one record.
		m.Merge = m.Merge && shareable(first.Record.EID.AsGroup())
	}
	for _, it := range batch {
		m.Records = append(m.Records, l.recordOf(it))
	}
	if l.renews(batch[0]) {
		m.Records = append(m.Records, noteRenew.record(nil))
	}
	if r.credentials.takesNotes() {
		m.Records = append(m.Records, r.endpoint.fromNote(l.server))
	}
	if l.cookie != nil {
		m.Records = append(m.Records, noteResponse.record(l.cookie[:]))
	}
	if first.Owner.Origin != 0 && r.credentials.takesNotes() {
		m.Records = append(m.Records, noteOrigin.number(first.Owner.Origin))
	}
	if r.options.Lacks != nil && r.drained == nil && !l.server.IsMulticast() && r.options.Lacks(l.server) {
		m.Records = append(m.Records, noteHello.record(nil))
	}
	domain := r.credentials.domain
	key := domain.Key()
	m.Auth.KeyID = key.ID()
	message, err := key.SealRegister(m, r.credentials.scheme)
	if err != nil {
		r.endpoint.drop(dropSendFailed, controlPort(l.server))
		return
	}
	if domain.Community() != nil {
		message = r.endpoint.seal(domain, message, l.server, l.up() && !l.silent() && l.cookie == nil)
	}
	r.options.Send(message, l.server, l.turn)
	if l.server.IsMulticast() {
		l.share(m.Nonce, batch)
	} else {
		l.flights[m.Nonce] = &flight{batch, time.Now(), l.renews(batch[0])}
	}
}

// share books a multicast message as sent to each server that was waiting for its items.
func (l *link) share(nonce uint64, batch []*item) {
	for _, other := range l.registrar.links {
		var items []*item
		for _, it := range batch {
			if same := other.items[ClaimOf(*it.reg)]; other.up() && same != nil && same.queued {
				same.queued, items = false, append(items, same)
			}
		}
		if items != nil {
			other.flights[nonce] = &flight{items: items, sent: time.Now()}
		}
	}
	// Kept for a while, to know the answers of servers that we have yet to meet.
	if len(l.late) >= window || l.late == nil {
		l.late = map[uint64]*flight{}
	}
	l.late[nonce] = &flight{}
	for _, it := range batch {
		if it.reg.Record.TTL == 0 {
			l.finish(it)
		}
	}
}

func (l *link) flight(nonce uint64) *flight {
	if f := l.flights[nonce]; f != nil {
		return f
	}
	return l.late[nonce]
}

// answered takes the server's answer to one message.
func (l *link) answered(nonce uint64, records []wire.Record, found notes) {
	f, onTime := l.flight(nonce), l.flights[nonce] != nil
	cookie, challenged := found.cookie(noteChallenge)
	highest, stale := found.number(noteStale)
	l.registrar.endpoint.noteTwinIn(found)
	switch {
	case found.has(noteRefused):
		l.twinned, l.silentSince = true, time.Now() // and left to time out, but never for long
		for _, it := range l.items {
			it.state = StatePending
		}
		return
	case found.has(noteSystem):
		l.otherSystem = string(found[noteSystem]) // and left to time out, like silence
		return
	case challenged:
		// Several messages may draw the same challenge; one restart answers all.
		if onTime || l.cookie == nil {
			l.challenged(cookie)
		}
		return
	case stale:
		l.registrar.endpoint.registerNonces.passBy(highest)
		if l.demands++; !onTime || l.demands > maxDemands {
			return
		}
		for _, it := range f.items {
			l.enqueue(it)
		}
	default:
		l.confirm(f, records)
	}
	delete(l.flights, nonce)
	delete(l.late, nonce)
	if len(l.flights) == 0 {
		l.stopTimer()
	}
	if len(l.queue) > 0 {
		l.registrar.wake(l)
	}
}

// challenged starts afresh with a server that does not know this node.
func (l *link) challenged(cookie trust.Cookie) {
	l.cookie, l.lastCookie = &cookie, cookie
	l.distrusted()
}

// distrusted sends everything again in full, since the server may hold something else.
func (l *link) distrusted() {
	for _, it := range l.items {
		it.state = StatePending
	}
	if l.demands++; l.demands <= maxDemands || len(l.flights) == 0 {
		l.restart()
	}
}

// confirm takes the records that the server has accepted or, of a renewal, those that it lacks.
func (l *link) confirm(f *flight, records []wire.Record) {
	if l.missedRenewal {
		defer l.requeueAll()
	}
	l.cookie, l.demands, l.timeouts, l.confirmed, l.silentSince, l.otherSystem = nil, 0, 0, time.Now(), time.Time{}, ""
	l.twinned = false
	for _, it := range f.items {
		switch listed := slices.ContainsFunc(records, func(rec wire.Record) bool { return rec.EID == it.reg.Record.EID }); {
		case !l.current(it):
		case f.renewal:
			if listed {
				it.state = StatePending
				l.enqueue(it)
			}
		case it.reg.Record.TTL == 0:
			l.finish(it)
			l.registrar.reassert(ClaimOf(*it.reg))
		case listed:
			it.state = StateRegistered
		default:
			it.state = StateRefused
		}
	}
}

// timedOut queues again what has gone unanswered. It goes out under a new nonce,
// since a strict server drops a repeated one (RFC 9301 §5.6).
func (l *link) timedOut() {
	wait := l.retryWait()
	l.timer, l.demands = nil, 0
	l.pruneLate()
	unheard := false
	for nonce, f := range l.flights {
		if time.Since(f.sent) < wait/2 {
			continue
		}
		unheard = unheard || !l.confirmed.After(f.sent)
		l.late[nonce] = f
		delete(l.flights, nonce)
		for _, it := range f.items {
			l.enqueue(it)
		}
	}
	if unheard {
		if !l.twinned { // a refusal shows that the way works
			l.turn++
		}
		if l.timeouts++; l.silentSince.IsZero() {
			l.silentSince = time.Now().Add(-wait)
		}
	}
	if l.registrar.links[l.server] == l {
		l.registrar.wake(l)
	}
}

func (l *link) retryWait() time.Duration {
	r := l.registrar
	if r.drained != nil {
		return quickRetry
	}
	wait, limit := firstRetry, steadyRetry
	if (l.confirmed.IsZero() || time.Since(l.made) < firstRetry) && r.credentials.server != nil {
		wait = quickRetry
	}
	wait = max(wait, min(time.Duration(len(r.links))*retryPerServer, crowdedRetry))
	// A server that has just shown a sign of life is there, so the other ways to it are tried soon.
	if time.Since(l.nudged) < downAfter*firstRetry {
		limit = max(wait, firstRetry)
	} else if l.silent() {
		limit = min(max(limit, time.Since(l.silentSince)/retryAgeing), r.options.MaxRetry(l.server))
	}
	return min(wait<<min(l.timeouts, 16), limit)
}

func (l *link) stopTimer() {
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
}
