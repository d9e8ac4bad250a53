package decent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// patience is how long a server has to itself. Its answer still counts later.
	patience = 300 * time.Millisecond
	// A round asks each server once; RFC 9301 §5.3 allows one a second.
	roundTime = time.Second
	rounds    = 3
	// A server that ran out of patience is asked last for this long.
	suspicion = 30 * time.Second
)

// ErrNoAnswer is wrapped by a look-up that no server answered.
var ErrNoAnswer = errors.New("no answer")

// A Requester sends Map-Requests and waits for their answers.
type Requester struct {
	endpoint    *Endpoint
	credentials credentials
	subscribes  bool

	mu            sync.Mutex
	turn          int
	suspects      map[netip.Addr]time.Time
	detours       map[netip.Addr]int  // the turn of source on which a server last answered, if not the first
	attempts      map[uint64]*attempt // by nonce
	subscriptions map[uint64]*feed    // by nonce / feedSpan
	watchers      []func(wire.Record)
}

// An attempt is one Map-Request that waits for its answer.
type attempt struct {
	eid      wire.EID
	server   netip.Addr
	detour   int
	otk      *trust.OTK // if it has LISP-SEC
	assembly assembly
	answers  chan<- Answer
}

// NewRequester returns the requester with which this node asks other members.
// With subscribe, it also asks to be told when an answer changes (RFC 9437).
func (s *Server) NewRequester(subscribe bool) *Requester {
	// Servers that need an older scheme do not authenticate their publications.
	return newRequester(s.endpoint, s.credentials(), subscribe && s.config.Scheme.IsStandard())
}

func newRequester(endpoint *Endpoint, c credentials, subscribe bool) *Requester {
	q := &Requester{
		endpoint: endpoint, credentials: c, subscribes: subscribe,
		suspects: map[netip.Addr]time.Time{}, detours: map[netip.Addr]int{},
		attempts: map[uint64]*attempt{}, subscriptions: map[uint64]*feed{},
	}
	endpoint.handlers = append(endpoint.handlers, q.handle)
	return q
}

// Lookup asks servers that should all know the answer. They take turns at being
// first; the next is asked when one is slow, or too new to be sure.
func (q *Requester) Lookup(ctx context.Context, eid wire.EID, servers []netip.Addr) (Answer, error) {
	order := q.order(servers)
	if len(order) == 0 {
		return Answer{}, fmt.Errorf("this node has no RLOC of the address family of %s", list(servers))
	}
	s := search{Requester: q, eid: eid, answers: make(chan Answer, rounds*len(order)), silent: slices.Clone(order)}
	defer s.end()
	for round := range rounds {
		end := time.Now().Add(roundTime)
		// The last round does without subscribing, in case that is the trouble.
		subscribe := q.subscribes && round < rounds-1
		allSuspect := true
		for _, server := range order {
			s.ask(server, round, subscribe)
			if s.await(ctx, patience, func() bool { return !slices.Contains(s.silent, server) }) {
				return s.best, ctx.Err()
			}
			if slices.Contains(s.silent, server) {
				Trace(ctx, Step{Server: server, Action: "no-answer", Prefix: eid})
				allSuspect = q.suspect(server) && allSuspect
			}
		}
		// With a provisional answer in hand, only a server that may be merely
		// far away is worth the rest of the round.
		if s.await(ctx, time.Until(end), func() bool { return s.answered && (allSuspect || len(s.silent) == 0) }) || s.answered {
			return s.best, ctx.Err()
		}
	}
	return Answer{}, fmt.Errorf("%w from %s", ErrNoAnswer, list(order))
}

// A search is the state of one Lookup.
type search struct {
	*Requester
	eid      wire.EID
	answers  chan Answer
	nonces   []uint64
	silent   []netip.Addr
	best     Answer
	answered bool
}

func (s *search) ask(server netip.Addr, round int, subscribe bool) {
	s.endpoint.meet(s.credentials.domain, server)
	nonce := random64()
	if subscribe {
		nonce = s.feedNonce()
	}
	s.nonces = append(s.nonces, nonce)
	s.mu.Lock()
	detour := s.detours[server] + round
	a := &attempt{eid: s.eid, server: server, detour: detour, answers: s.answers}
	if s.credentials.secure {
		a.otk = trust.NewOTK()
	}
	s.attempts[nonce] = a
	s.mu.Unlock()
	s.send(s.endpoint.SourceFor(s.credentials.domain, server, detour), server, nonce, a.otk, wire.Query{EID: s.eid, Subscribe: subscribe})
}

// await collects answers until enough says so or the time is up. It reports
// whether the search is over: a sure answer came, or ctx ended.
func (s *search) await(ctx context.Context, limit time.Duration, enough func() bool) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for !enough() {
		select {
		case answer := <-s.answers:
			Trace(ctx, answer.Step())
			s.silent = slices.DeleteFunc(s.silent, func(server netip.Addr) bool { return server == answer.Server })
			if !answer.Provisional() || !s.answered || answer.Outranks(s.best) {
				s.best, s.answered = answer, true
			}
			if !answer.Provisional() {
				return true
			}
		case <-timer.C:
			return false
		case <-ctx.Done():
			return true
		}
	}
	return false
}

func (s *search) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, nonce := range s.nonces {
		delete(s.attempts, nonce)
	}
}

// order returns the servers that can be reached: this node first, suspects last,
// and the others in turn.
func (q *Requester) order(servers []netip.Addr) []netip.Addr {
	order := slices.DeleteFunc(slices.Clone(servers), func(server netip.Addr) bool { return !q.endpoint.CanReach(server) })
	if len(order) == 0 {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.turn++
	order = slices.Concat(order[q.turn%len(order):], order[:q.turn%len(order)])
	rank := func(server netip.Addr) int {
		if q.endpoint.IsLocal(server) {
			return -1
		}
		if time.Since(q.suspects[server]) < suspicion {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(order, func(a, b netip.Addr) int { return rank(a) - rank(b) })
	return order
}

// suspect marks a server as slow, and reports whether it was already.
func (q *Requester) suspect(server netip.Addr) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for other, since := range q.suspects {
		if time.Since(since) >= suspicion {
			delete(q.suspects, other)
		}
	}
	_, already := q.suspects[server]
	q.suspects[server] = time.Now()
	return already
}

func (q *Requester) send(source, server netip.Addr, nonce uint64, otk *trust.OTK, query wire.Query) {
	m := wire.MapRequest{Nonce: nonce, Queries: []wire.Query{query}}
	if q.credentials.server != nil || q.subscribes {
		m.Sender = &wire.Sender{XTR: q.endpoint.id, Site: q.credentials.siteID()}
	}
	ecm := q.endpoint.Encapsulate(m, source)
	if otk != nil {
		ecm.Security = otk.Wrap(q.credentials.domain.Key(), nonce)
	}
	q.endpoint.Ask(q.credentials.domain, ecm, controlPort(server), source)
}

// Encapsulate returns the ECM for a Map-Request with one query that this node sends
// from an RLOC. It names that RLOC for the reply, and one of the other family.
func (e *Endpoint) Encapsulate(m wire.MapRequest, source netip.Addr) *wire.Encapsulated {
	m.ITRRLOCs = []wire.Address{wire.IP{Addr: source}}
	rlocs := e.RLOCs()
	if i := slices.IndexFunc(rlocs, func(rloc netip.Addr) bool { return rloc.Is4() != source.Is4() && !wire.IsNodeRLOC(rloc) }); i >= 0 {
		m.ITRRLOCs = append(m.ITRRLOCs, wire.IP{Addr: rlocs[i]})
	}
	// The inner header goes to the EID (RFC 9301 §5.8), if that is an address.
	to := cmp.Or(m.Queries[0].EID.Prefix().Addr(), source)
	if source.Is4() != to.Is4() {
		source = netip.PrefixFrom(to, 0).Masked().Addr()
	}
	payload, _ := m.AppendBinary(nil) // an EID that cannot be encoded draws no answer
	return &wire.Encapsulated{Inner: wire.Datagram{From: controlPort(source), To: controlPort(to), Payload: payload}}
}

func (q *Requester) handle(p packet) bool {
	switch m := p.Message.(type) {
	case *wire.MapReply:
		q.mu.Lock()
		defer q.mu.Unlock()
		// It may come from any address, since a server may forward to the ETR.
		a := q.attempts[m.Nonce]
		if a == nil || m.Probe {
			return false
		}
		records, genuine := q.verifyReply(p, m, a)
		if !genuine {
			q.endpoint.drop(dropNotProtected, p.From)
		} else if records, whole := a.assembly.add(m.Nonce, records); whole {
			q.conclude(m.Nonce, records, p.From)
		}
		return true
	case *wire.MapNotify:
		return q.subscribes && !m.Ack && q.handlePublication(p, m)
	default:
		return false
	}
}

// verifyReply returns as much of a reply as its server has vouched for.
func (q *Requester) verifyReply(p packet, m *wire.MapReply, a *attempt) ([]wire.Record, bool) {
	domain := q.credentials.domain
	if a.otk == nil {
		return m.Records, true
	}
	auth, err := a.otk.Verify(p.raw, m)
	return authorized(m.Records, auth), err == nil && (domain.Community() == nil || p.sealedIn(domain))
}

// proven returns a record as its owners have signed it. Outside a community, any is.
func (q *Requester) proven(rec wire.Record, server netip.AddrPort) (wire.Record, bool) {
	community := q.credentials.domain.Community()
	if community == nil {
		q.endpoint.learn(rec)
		return rec.Bare(), true
	}
	checked, err := community.Check(rec)
	if err != nil {
		q.endpoint.forgers.add(server.Addr(), rec.EID.String())
		q.endpoint.drop(dropForged, server)
		return checked, false
	}
	q.endpoint.learn(checked)
	return checked, true
}

// conclude ends an attempt with the records that answer it.
func (q *Requester) conclude(nonce uint64, records []wire.Record, from netip.AddrPort) (Answer, bool) {
	a := q.attempts[nonce]
	records = slices.Clone(records)
	for i := range records {
		var ok bool
		if records[i], ok = q.proven(records[i], from); !ok {
			return Answer{}, false
		}
	}
	answer, found := AnswerFrom(a.eid, records)
	if !found {
		if len(records) != 1 || !records[0].Negative() {
			q.endpoint.drop(dropWrongAnswer, from)
			return Answer{}, false
		}
		// Open Overlay Router miscomputes IPv4 holes. Its "no" holds for the EID alone.
		answer.Record, answer.Record.EID = records[0], a.eid
	}
	answer.Server = a.server
	delete(q.attempts, nonce)
	delete(q.suspects, a.server)
	if a.detour > 0 {
		q.detours[a.server] = a.detour
	}
	a.answers <- answer // has room for every attempt
	return answer, true
}

func list(addrs []netip.Addr) string {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String()
	}
	return strings.Join(texts, ", ")
}
