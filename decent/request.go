package decent

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A request is a Map-Request with the places to which its answer can go.
type request struct {
	packet
	query   *wire.MapRequest
	replyTo []netip.AddrPort // the best first

	otk      *trust.OTK // if the reply is to have LISP-SEC
	cantSign bool
	atOnce   bool // the reply is made before its handler returns
}

// newRequest orders the ITR-RLOCs that this node can reach, the one that sent the
// packet first. Replies go to the port in the innermost UDP header (RFC 9301 §5.5).
func (e *Endpoint) newRequest(p packet, m *wire.MapRequest, port uint16) request {
	r := request{packet: p, query: m}
	for _, rloc := range wire.IPs(wire.AFIList(m.ITRRLOCs)) {
		if to := p.ReplyTo(netip.AddrPortFrom(rloc, port)); to.Addr() == p.From.Addr() {
			r.replyTo = slices.Insert(r.replyTo, 0, to)
		} else if e.CanReach(rloc) && isUnicast(rloc) {
			r.replyTo = append(r.replyTo, to)
		}
	}
	return r
}

// ReplyTo returns where an answer to an ITR-RLOC goes. A node that names itself by its
// node RLOC, and yet has sent straight here, can be reached only where that came from.
func (a Arrival) ReplyTo(itr netip.AddrPort) netip.AddrPort {
	if a.Sender != nil && itr.Addr() == wire.NodeRLOC(a.Sender.ID) {
		return a.From
	}
	return itr
}

// unwrap returns the Map-Request in an ECM, or counts why there is none to answer.
func (e *Endpoint) unwrap(p packet, ecm *wire.Encapsulated) (request, bool) {
	inner, err := wire.Decode(ecm.Inner.Payload)
	if err != nil {
		e.dropMalformed(p.From, err)
		return request{}, false
	}
	m, isRequest := inner.(*wire.MapRequest)
	if !isRequest || m.Probe { // RFC 9301 §5.2 keeps probes out of the mapping system
		e.drop(dropUnexpected, p.From)
		return request{}, false
	}
	return e.newRequest(p, m, ecm.Inner.From.Port()), true
}

// unlock reports whether the request has no LISP-SEC data, or such as one of these keys opens.
func (r *request) unlock(keys ...trust.Key) bool {
	ecm, encapsulated := r.Message.(*wire.Encapsulated)
	if !encapsulated || len(ecm.Security) == 0 {
		return true
	}
	return slices.ContainsFunc(keys, func(key trust.Key) bool {
		r.otk, _ = trust.UnwrapOTK(ecm.Security, key, r.query.Nonce)
		return r.otk != nil
	})
}

func (e *Endpoint) reply(r request, m wire.MapReply) {
	m.Probe, m.Nonce = r.query.Probe, r.query.Nonce
	to, room := r.replyTo[0], recordRoom
	// LISP-SEC does for a shared key what a seal would. A request that a resolver has
	// passed on is answered to someone who cannot check one.
	var domain *trust.Domain
	if r.Sender != nil && to.Addr() == r.From.Addr() && (r.otk == nil || r.Sender.Member != nil) {
		domain, room = r.Sender.Domain, roomIn(r.Sender.Domain)
	}
	if r.otk != nil && len(r.query.Queries) > 1 { // LISP-SEC repeats each EID
		room /= 2
	}
	for _, m.Records = range split(m.Records, room) {
		switch message, err := r.encode(m); {
		case err != nil:
			e.drop(dropSendFailed, to)
		case r.atOnce && r.batch != nil && to.Addr() == r.From.Addr() && !e.IsLocal(to.Addr()):
			r.batch(e.Seal(domain, message, to.Addr()), to)
		default:
			e.send(e.Seal(domain, message, to.Addr()), to, r.Local)
		}
	}
}

func (r request) encode(m wire.MapReply) ([]byte, error) {
	if r.otk == nil {
		return m.AppendBinary(nil)
	}
	var eids []wire.EID
	mappings, _ := splitNotes(m.Records)
	for _, rec := range mappings {
		if !slices.ContainsFunc(eids, func(listed wire.EID) bool { return listed.Covers(rec.EID) }) {
			eids = append(eids, rec.EID)
		}
	}
	key, err := r.otk.Authorize(eids, r.cantSign)
	if err != nil {
		return nil, err
	}
	return key.Protect(m)
}

// authorized returns what a Map-Server's word leaves of a reply's records (RFC 9303 §6.9.1).
func authorized(records []wire.Record, auth wire.EIDAuth) (left []wire.Record) {
	for _, rec := range records {
		if isNote(rec) || slices.ContainsFunc(auth.EIDs, func(eid wire.EID) bool { return eid.Covers(rec.EID) }) {
			left = append(left, rec)
			continue
		}
		for _, eid := range auth.EIDs {
			if narrowed := rec; rec.EID.Covers(eid) {
				narrowed.EID = eid
				left = append(left, narrowed)
			}
		}
	}
	return left
}
