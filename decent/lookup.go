package decent

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// An ITR repeats a request once a second at most, so one that comes by more often
// than this is going round a ring of servers that name each other as ETRs.
const (
	maxForwards   = 12
	forwardPeriod = 10 * time.Second
)

// A request is a Map-Request with the places to which its answer can go.
type request struct {
	packet
	*wire.MapRequest
	replyTo []netip.AddrPort // the best first
}

// newRequest orders the ITR-RLOCs that this node can reach, the one that sent the
// packet first. Replies go to the port in the innermost UDP header (RFC 9301 §5.5).
func (e *Endpoint) newRequest(p packet, m *wire.MapRequest, port uint16) request {
	r := request{packet: p, MapRequest: m}
	for _, rloc := range wire.IPs(wire.AFIList(m.ITRRLOCs)) {
		if to := netip.AddrPortFrom(rloc, port); rloc == p.from.Addr() {
			r.replyTo = slices.Insert(r.replyTo, 0, to)
		} else if e.CanReach(rloc) && isUnicast(rloc) {
			r.replyTo = append(r.replyTo, to)
		}
	}
	return r
}

// unwrap returns the Map-Request in an ECM, or counts why there is none to answer.
func (e *Endpoint) unwrap(p packet, ecm *wire.Encapsulated) (request, bool) {
	inner, err := wire.Decode(ecm.Inner.Payload)
	if err != nil {
		e.dropMalformed(p.from, err)
		return request{}, false
	}
	m, isRequest := inner.(*wire.MapRequest)
	if !isRequest || m.Probe { // RFC 9301 §5.2 keeps probes out of the mapping system
		e.drop(dropUnexpected, p.from)
		return request{}, false
	}
	return e.newRequest(p, m, ecm.Inner.From.Port()), true
}

func (e *Endpoint) reply(r request, m wire.MapReply) {
	m.Probe, m.Nonce = r.Probe, r.Nonce
	for _, m.Records = range split(m.Records) {
		e.sendEncoded(r.replyTo[0], r.local)(m.AppendBinary(nil))
	}
}

// handleLookup is the Map-Resolver (RFC 9301 §8.3 and §8.4).
func (s *Server) handleLookup(p packet, ecm *wire.Encapsulated) bool {
	r, ok := s.endpoint.unwrap(p, ecm)
	if !ok {
		return true
	}
	member := r.Sender != nil && claimsMembership(r.Sender.Site)
	who, known := signer{key: s.config.Key, scheme: s.config.Scheme}, true
	if !member {
		who, known = s.registrants.outsider(p.from.Addr())
	}
	otherSystem, denied := member && r.Sender.Site != s.membership.Load().siteID, !known && !s.answersStranger(p.from.Addr())
	if s.config.Core && (ecm.DDT || otherSystem || denied || !member && !s.holdsGroups(r.Queries)) {
		return false // it is for the node's own server to judge
	}
	switch {
	case otherSystem:
		s.endpoint.drop(dropOtherSystem, p.from)
	case denied:
		s.endpoint.drop(dropLookupDenied, p.from)
	case !s.endpoint.IsLocal(p.from.Addr()) && !s.lookups.allow(p.from.Addr()):
		s.endpoint.drop(dropLookupRate, p.from)
	case known && r.unsubscribes():
		s.publisher.unsubscribe(r, who, ecm.Inner.From.Port())
	case len(r.replyTo) == 0:
		s.endpoint.drop(dropNoReplyPath, p.from)
	case ecm.DDT && (s.tree == nil || len(r.Queries) == 0):
		s.endpoint.drop(dropUnexpected, p.from)
	case ecm.DDT:
		s.toTree(r, r.Queries[0].EID, s.tree.Refer)
	default:
		s.answer(r, member, who)
	}
	return true
}

func (s *Server) holdsGroups(queries []wire.Query) bool {
	return !slices.ContainsFunc(queries, func(q wire.Query) bool {
		_, held := s.store.Get(q.EID.AsGroup())
		return !held || q.EID.AsGroup().Kind() != wire.KindGroup
	})
}

func (s *Server) answersStranger(from netip.Addr) bool {
	allowed := s.config.LookupsFrom
	return len(allowed) == 0 || slices.ContainsFunc(allowed, func(p netip.Prefix) bool { return p.Contains(from) })
}

// answer serves a request that may be answered. A member has chosen this server,
// and goes on to the next by itself; for an outside router, the server does that.
func (s *Server) answer(r request, member bool, who signer) {
	var records []wire.Record
	var subscribed []wire.EID
	for _, q := range r.Queries {
		if q.EID.Kind() == wire.KindNone {
			s.endpoint.drop(dropMalformed, r.from)
			continue
		}
		_, hasParent := q.EID.Parent() // which may live on another server
		switch local := s.lookup(q.EID); {
		case !member && s.tree != nil && s.tree.Covers(q.EID):
			s.toTree(r, q.EID, s.tree.Relay)
		case !member && (local.Provisional() || hasParent):
			s.resolveFor(r, q.EID, false)
		case member && !local.proxy:
			s.resolveFor(r, q.EID, true)
		case !local.proxy:
			s.forward(r, local.Record)
		case q.Subscribe && r.Sender != nil && !who.key.IsZero() && !local.Provisional():
			subscribed = append(subscribed, q.EID)
		default:
			records = append(records, asAsked(q.EID, local.Answer)...)
		}
	}
	if len(subscribed) > 0 {
		records = append(records, s.publisher.subscribe(r, who, member, subscribed)...)
	}
	if !r.DontReply {
		s.endpoint.reply(r, wire.MapReply{Records: records})
	}
}

// asAsked returns an answer's records. Whoever names a group by its bare address
// (RFC 9962 §4.1) gets it back in that form.
func asAsked(eid wire.EID, answer Answer) []wire.Record {
	if eid != eid.AsGroup() {
		answer.Record.EID = eid
	}
	return answer.records()
}

// forward passes a request on, unchanged, to an ETR that answers for itself.
func (s *Server) forward(r request, rec wire.Record) {
	switch etrs := s.etrsOf(rec); {
	case len(etrs) == 0:
		s.endpoint.drop(dropSendFailed, r.from)
	case !s.forwards.allow(r.Nonce):
		s.endpoint.drop(dropLoop, r.from)
	default:
		// By nonce, so that a new request gets past a dead ETR.
		s.endpoint.send(r.raw, controlPort(etrs[r.Nonce%uint64(len(etrs))]), netip.Addr{})
	}
}

// later runs f, which may block, unless too many requests wait already.
func (s *Server) later(r request, f func()) {
	select {
	case s.resolverCap <- struct{}{}:
		s.work.Go(func() {
			defer func() { <-s.resolverCap }()
			f()
		})
	default:
		s.endpoint.drop(dropOverload, r.from)
	}
}

// resolveFor answers a request once this node has asked further: the whole
// mapping system, or only the ETR.
func (s *Server) resolveFor(r request, eid wire.EID, etrOnly bool) {
	resolve := s.role.System.Resolve
	if etrOnly {
		resolve = s.ResolveLocally
	}
	s.later(r, func() {
		answer, err := s.resolveOnce(strconv.FormatBool(etrOnly)+eid.String(), eid, resolve)
		if err != nil || r.DontReply {
			return // silence sends the requester to its next Map-Resolver
		}
		records := asAsked(eid, answer)
		for i := range records {
			records[i] = relayed(records[i], etrOnly)
		}
		s.endpoint.reply(r, wire.MapReply{Records: records})
	})
}

// resolveOnce shares one look-up among all who ask at the same time. That also
// ends a loop, in which a request would come back here.
func (s *Server) resolveOnce(key string, eid wire.EID, resolve func(context.Context, wire.EID) (Answer, error)) (Answer, error) {
	answer, err, _ := s.resolving.Do(key, func() (any, error) { return resolve(s.ctx, eid.AsGroup()) })
	return answer.(Answer), err
}

// relayed returns a record as a proxy may pass it on.
func relayed(rec wire.Record, toMember bool) wire.Record {
	rec = withoutETRBits(rec)
	if !toMember && !rec.Negative() { // an ordinary ITR would discard a TTL of 0 unused
		rec.TTL = max(rec.TTL, 1)
	}
	return rec
}

// withoutETRBits clears what only a record's own ETR may set (RFC 9301 §5.4).
func withoutETRBits(rec wire.Record) wire.Record {
	rec.Authoritative, rec.Locators = false, slices.Clone(rec.Locators)
	for i := range rec.Locators {
		rec.Locators[i].Local, rec.Locators[i].Probed = false, false
	}
	return rec
}
