package decent

import (
	"bytes"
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

// handleLookup is the Map-Resolver (RFC 9301 §8.3 and §8.4).
func (s *Server) handleLookup(p packet, ecm *wire.Encapsulated) bool {
	r, ok := s.endpoint.unwrap(p, ecm)
	if !ok {
		return true
	}
	a := s.askerOf(r)
	otherSystem := a.member && r.query.Sender.Site != s.membership.Load().siteID
	if s.config.Core && (ecm.DDT || otherSystem || !a.allowed || !a.member && !s.holdsGroups(r.query.Queries)) {
		return false // it is for the node's own server to judge
	}
	switch {
	case otherSystem:
		s.endpoint.drop(dropOtherSystem, p.From)
	case !a.allowed:
		s.endpoint.refuse(p, dropLookupDenied)
	case !s.endpoint.IsLocal(p.From.Addr()) && !s.lookups.allow(p.From.Addr()):
		s.endpoint.drop(dropLookupRate, p.From)
	case !r.unlock(s.otkKeys(r, a)...) && !s.isForTree(r, ecm): // its key may be another network's
		s.endpoint.drop(dropNotProtected, p.From)
	case a.known() && r.unsubscribes():
		s.publisher.unsubscribe(r, a.signer, ecm.Inner.From.Port())
	case len(r.replyTo) == 0:
		s.endpoint.drop(dropNoReplyPath, p.From)
	case ecm.DDT && (s.tree == nil || len(r.query.Queries) == 0):
		s.endpoint.drop(dropUnexpected, p.From)
	case ecm.DDT:
		s.toTree(r, a, r.query.Queries[0].EID, s.tree.Refer)
	default:
		s.answer(r, a)
	}
	return true
}

func (s *Server) holdsGroups(queries []wire.Query) bool {
	return !slices.ContainsFunc(queries, func(q wire.Query) bool {
		_, held := s.store.Get(q.EID.AsGroup())
		return !held || q.EID.AsGroup().Kind() != wire.KindGroup
	})
}

func (s *Server) isForTree(r request, ecm *wire.Encapsulated) bool {
	return s.tree != nil && (ecm.DDT || !slices.ContainsFunc(r.query.Queries, func(q wire.Query) bool { return !s.tree.Covers(q.EID) }))
}

// answer serves a request that may be answered. A member has chosen this server,
// and goes on to the next by itself; for an outside router, the server does that.
func (s *Server) answer(r request, a asker) {
	var records []wire.Record
	var subscribed []wire.EID
	for _, q := range r.query.Queries {
		if q.EID.Kind() == wire.KindNone {
			s.endpoint.drop(dropMalformed, r.From)
			continue
		}
		_, hasParent := q.EID.Parent() // which may live on another server
		inTree, steered := !a.member && s.tree != nil && s.tree.Covers(q.EID), s.config.Gateway && a.site != nil
		switch local := s.lookup(q.EID); {
		case inTree && r.otk == nil && !steered:
			s.toTree(r, a, q.EID, s.tree.Relay)
		case inTree || !a.member && (local.Provisional() || hasParent):
			s.resolveFor(r, a, q.EID, false)
		case (a.member || steered) && !local.proxy:
			s.resolveFor(r, a, q.EID, true)
		case !local.proxy:
			s.forward(r, local.Record)
		case q.Subscribe && r.query.Sender != nil && a.known() && !local.Provisional():
			subscribed = append(subscribed, q.EID)
		default:
			records = append(records, asAsked(q.EID, local.Answer)...)
		}
	}
	if len(subscribed) > 0 {
		records = append(records, s.publisher.subscribe(r, a, subscribed)...)
	}
	if r.atOnce = true; !r.query.DontReply {
		s.reply(r, a, records)
	}
}

// answerPlain is all of the above for an outside router's look-up of a host that has a
// mapping of its own, which nothing can outrank. It reports false for any other.
func (s *Server) answerPlain(r *reader, raw []byte, from netip.AddrPort) bool {
	m, ok := wire.DecodePlainLookup(raw, from.Addr())
	if !ok || !m.EID.IsHost() || m.EID != m.EID.AsGroup() || s.tree != nil || s.config.Gateway || s.endpoint.IsLocal(from.Addr()) ||
		!s.isOpenTo(from.Addr()) && !s.Knows(from.Addr()) || !s.store.GetPlain(m.EID, &r.record) {
		return false
	}
	var err error
	if !s.lookups.allow(from.Addr()) {
		r.drop(dropLookupRate, from)
	} else if r.reply, err = r.record.AppendReply(r.reply[:0], m.Nonce); err == nil {
		r.answer(r.reply, m.ReplyTo)
	}
	return err == nil
}

func (s *Server) reply(r request, a asker, records []wire.Record) {
	for i, rec := range records {
		records[i] = s.shownTo(a, rec)
	}
	s.endpoint.reply(r, wire.MapReply{Records: records})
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
	etrs := s.etrsOf(rec)
	if r.otk != nil {
		s.forwardProtected(r, rec.EID, etrs)
		return
	}
	switch {
	case len(etrs) == 0:
		s.endpoint.drop(dropSendFailed, r.From)
	case !s.forwards.allow(r.query.Nonce):
		s.endpoint.drop(dropLoop, r.From)
	default:
		// By nonce, so that a new request gets past a dead ETR.
		s.endpoint.send(bytes.Clone(r.raw), controlPort(etrs[r.query.Nonce%uint64(len(etrs))]), netip.Addr{})
	}
}

// forwardProtected passes a request with LISP-SEC to an ETR that has it too, under
// that ETR's key. If there is none, the ITR is told so (RFC 9303 §6.7).
func (s *Server) forwardProtected(r request, registered wire.EID, etrs []netip.Addr) {
	able := slices.DeleteFunc(slices.Clone(etrs), func(etr netip.Addr) bool { return !s.registrants.isSecure(etr) })
	if r.cantSign = len(able) < len(etrs); len(able) == 0 {
		s.endpoint.reply(r, wire.MapReply{Records: []wire.Record{{EID: registered, TTL: unregisteredTTL, Action: wire.SendMapRequest}}})
		return
	}
	otk, err := r.otk.Authorize([]wire.EID{registered}, r.cantSign)
	if err != nil || !s.forwards.allow(r.query.Nonce) {
		s.endpoint.drop(dropLoop, r.From)
		return
	}
	etr := able[r.query.Nonce%uint64(len(able))]
	ecm := wire.Encapsulated{Security: otk.Wrap(s.registrants.outsider(etr).key, r.query.Nonce), Inner: r.Message.(*wire.Encapsulated).Inner}
	s.endpoint.sendEncoded(controlPort(etr), netip.Addr{})(ecm.AppendBinary(nil))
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
		s.endpoint.drop(dropOverload, r.From)
	}
}

// resolveFor answers a request once this node has asked further: the whole
// mapping system, or only the ETR.
func (s *Server) resolveFor(r request, a asker, eid wire.EID, etrOnly bool) {
	resolve := s.role.System.Resolve
	if etrOnly {
		resolve = s.ResolveLocally
	}
	s.later(r, func() {
		answer, err := s.resolveOnce(strconv.FormatBool(etrOnly)+eid.String(), eid, resolve)
		if err != nil || r.query.DontReply {
			return // silence sends the requester to its next Map-Resolver
		}
		records := asAsked(eid, answer)
		for i := range records {
			records[i] = relayed(records[i], a.member)
		}
		s.reply(r, a, records)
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
