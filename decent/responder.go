package decent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A responder is the ETR's part of the control plane: it answers, with authority,
// the Map-Requests for a node's own EIDs.
type responder struct {
	endpoint  *Endpoint
	database  store.Table[wire.Record]
	forwarded bool
	requests  limiter[netip.Addr]
}

// AnswerFor makes the endpoint answer Map-Requests and RLOC-probes for these
// records, at most rate a second for each source. With forwarded, it also answers
// those that a Map-Server passes on in an ECM. Call it before adding a [Server].
func (e *Endpoint) AnswerFor(records []wire.Record, forwarded bool, rate int) {
	r := &responder{endpoint: e, forwarded: forwarded, requests: limiter[netip.Addr]{limit: rate, period: time.Second}}
	for _, rec := range records {
		r.database.Set(rec.EID, rec)
	}
	e.handlers = append(e.handlers, r.handle)
}

func (r *responder) handle(p packet) bool {
	m, port := p.message, p.from.Port()
	if ecm, ok := m.(*wire.Encapsulated); ok && r.forwarded && !ecm.DDT {
		m, _ = wire.Decode(ecm.Inner.Payload) // the server counts what is wrong with it
		port = ecm.Inner.From.Port()
	}
	asked, isRequest := m.(*wire.MapRequest)
	if !isRequest || asked.SMR || asked.Probe && m != p.message {
		return false
	}
	req := r.endpoint.newRequest(p, asked, port)
	records := r.recordsFor(req)
	switch {
	case len(records) == 0:
		return false
	case len(req.replyTo) == 0:
		r.endpoint.drop(dropNoReplyPath, p.from)
	case !r.requests.allow(p.from.Addr()):
		r.endpoint.drop(dropLookupRate, p.from)
	case !asked.DontReply:
		r.endpoint.reply(req, records)
	}
	return true
}

// recordsFor returns each query's best match with all inside it (RFC 9301 §5.5).
func (r *responder) recordsFor(req request) []wire.Record {
	var records []wire.Record
	for _, q := range req.Queries {
		best, found := r.database.Match(q.EID)
		if !found {
			continue
		}
		for _, rec := range r.database.Inside(best.EID) {
			rec.Authoritative, rec.Locators = true, slices.Clone(rec.Locators)
			for i := range rec.Locators {
				rec.Locators[i].Probed = req.Probe && rec.Locators[i].Address == wire.Address(wire.IP{Addr: req.local})
			}
			records = append(records, rec)
		}
	}
	return records
}
