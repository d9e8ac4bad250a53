package decent

import (
	"maps"
	"net/netip"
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
	// steadyRetry is where the doubling first stops. Two tries fit well into the half
	// minute in which a network should mend, since one may go to a dead relay. The wait
	// grows on only once a silence is a quarter of an hour old.
	steadyRetry = 12 * time.Second
	retryAgeing = 75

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

	// hastyDetour says that the server first answered by another way than the first, as
	// when a crowd that starts together has overrun it.
	hastyDetour     bool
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

// cameTooEarly is for a server that has just shown a sign of life. It reports whether the
// first message went before that server had started, as it does to half of a crowd.
func (l *link) cameTooEarly() bool {
	return l.confirmed.IsZero() && l.cookie == nil && len(l.flights) > 0 && l.nudged.IsZero() && time.Since(l.made) > quickRetry
}

// wasIdle reports whether nothing is under way but a check or renewal, which a server
// that has restarted may have missed.
func (l *link) wasIdle() bool {
	return len(l.flights) == 0 || l.up() && time.Since(l.confirmed) >= firstRetry && time.Since(l.nudged) >= firstRetry
}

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
	l.endHastyDetour()
	if l.missedRenewal = l.silent() && time.Since(l.confirmed) > RegisterInterval+steadyRetry; l.missedRenewal {
		return
	}
	for _, it := range l.items {
		l.enqueue(it)
	}
}

// check renews any one registration, unless something else is under way.
func (l *link) check() {
	l.endHastyDetour()
	for _, it := range l.items {
		if len(l.flights) == 0 {
			l.enqueue(it)
		}
		return
	}
}

func (l *link) endHastyDetour() {
	if l.hastyDetour && !l.silent() {
		l.turn, l.hastyDetour = 0, false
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
	l.registrar.leaveSpared(l)
	l.worthWaitingFor = l.up() && len(l.items) > 0
	if !l.up() { // it may get only one try, and the direct way is the likeliest to have mended
		l.turn = 0
	}
	l.timeouts = 0
	for _, it := range l.items {
		l.put(new(Withdrawal(*it.reg)))
	}
	l.restart()
}

func (l *link) window() int {
	switch {
	case l.up():
		return window
	case l.confirmed.IsZero() && l.cookie == nil && l.registrar.credentials.takesNotes() && l.registrar.drained == nil:
		return 1 // a member's first message only draws a challenge, and so would any behind it
	default:
		return silentWindow
	}
}

func (l *link) flush() {
	for len(l.flights) < l.window() {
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
