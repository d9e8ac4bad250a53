package decent

import (
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// smrInterval is the least time between two SMRs to one RLOC (RFC 9301 §6.1).
const smrInterval = 3 * time.Second

// ResponderConfig describes a tunnel router's part of the control plane.
type ResponderConfig struct {
	// EIDs are the node's own, for which it answers with authority.
	EIDs []wire.EID
	// Forwarded has it answer the requests that a Map-Server passes on, too.
	Forwarded bool
	// Provider is the domain under whose key a Map-Server passes on LISP-SEC data.
	Provider *trust.Domain
	// Unsealed reports whether a request without a seal may be answered or heeded.
	Unsealed func(from netip.Addr, forwarded bool) bool
	// Rate limits the requests of each source in a second; 0 does not.
	Rate int
	// EchoNonce tells others that the data plane echoes nonces.
	EchoNonce bool
	// Solicited gets each EID that a Solicit-Map-Request may be about.
	Solicited func(wire.EID)
}

// A Responder answers Map-Requests and RLOC-probes as an ETR, and sends and
// receives Solicit-Map-Requests.
type Responder struct {
	endpoint *Endpoint
	config   ResponderConfig
	database store.Table[wire.EID]
	requests limiter[netip.Addr]
	smrs     limiter[netip.Addr]
}

// NewResponder adds a responder to an endpoint. Call it before adding a [Server].
func NewResponder(endpoint *Endpoint, config ResponderConfig) *Responder {
	r := &Responder{
		endpoint: endpoint, config: config,
		requests: limiter[netip.Addr]{limit: config.Rate, period: time.Second},
		smrs:     limiter[netip.Addr]{limit: 1, period: smrInterval},
	}
	for _, eid := range config.EIDs {
		r.database.Set(eid, eid)
	}
	endpoint.handlers = append(endpoint.handlers, r.handle)
	return r
}

// Solicit asks an ITR to look these EIDs up again, unless it was asked just now.
func (r *Responder) Solicit(domain *trust.Domain, from, itr netip.Addr, eids ...wire.EID) {
	if !r.smrs.allow(itr) {
		return
	}
	for _, eid := range eids {
		m := wire.MapRequest{
			SMR: true, DontReply: true, Nonce: random64(), SourceEID: eid.Address(),
			ITRRLOCs: []wire.Address{wire.IP{Addr: from}}, Queries: []wire.Query{{EID: eid}},
		}
		r.endpoint.Ask(domain, &m, controlPort(itr), from)
	}
}

func (r *Responder) handle(p packet) bool {
	m, port := p.Message, p.From.Port()
	ecm, encapsulated := m.(*wire.Encapsulated)
	if encapsulated && r.config.Forwarded && !ecm.DDT {
		m, _ = wire.Decode(ecm.Inner.Payload) // the server counts what is wrong with it
		port = ecm.Inner.From.Port()
	}
	asked, isRequest := m.(*wire.MapRequest)
	if !isRequest || encapsulated && (asked.Probe || asked.SMR) {
		return false
	}
	req := r.endpoint.newRequest(p, asked, port)
	records := r.recordsFor(req)
	switch {
	case len(records) == 0 && !asked.SMR:
		return false
	case p.Sender == nil && !r.config.Unsealed(p.From.Addr(), encapsulated):
		if encapsulated { // the server may know its sender
			return false
		}
		r.endpoint.refuse(p, dropLookupDenied)
		return true
	case !req.unlock(r.config.Provider.Key()):
		return false
	case !r.requests.allow(p.From.Addr()):
		r.endpoint.drop(dropLookupRate, p.From)
		return true
	case asked.SMR:
		r.solicited(asked)
	}
	switch {
	case asked.DontReply || asked.SMR && !asked.Probe:
	case len(req.replyTo) == 0:
		r.endpoint.drop(dropNoReplyPath, p.From)
	default:
		r.endpoint.reply(req, wire.MapReply{EchoNonce: r.config.EchoNonce, Records: records})
	}
	return true
}

// solicited passes on the source EID too, since that is where Open Overlay Router
// puts what has changed.
func (r *Responder) solicited(m *wire.MapRequest) {
	for _, q := range m.Queries {
		r.config.Solicited(q.EID)
	}
	source, _ := wire.NewEID(m.SourceEID, 0) // only its instance-ID is of use
	for _, addr := range wire.IPs(m.SourceEID) {
		r.config.Solicited(wire.HostEID(source.Instance(), addr))
	}
}

// recordsFor returns each query's best match with all inside it (RFC 9301 §5.5).
func (r *Responder) recordsFor(req request) []wire.Record {
	var records []wire.Record
	for _, q := range req.query.Queries {
		best, found := r.database.Match(q.EID)
		if !found {
			// A probe asks about the locator, which for a proxy has no EID behind it.
			if req.query.Probe && q.EID.Kind() != wire.KindNone {
				records = append(records, wire.Record{EID: q.EID, Action: wire.SendMapRequest})
			}
			continue
		}
		for eid := range r.database.Inside(best) {
			rec := r.endpoint.Registration(eid).Record
			for i, locator := range rec.Locators {
				probed, _ := locator.Address.(wire.IP)
				rec.Locators[i].Probed = req.query.Probe && probed.IsValid() && probed.Addr == req.Local
			}
			records = append(records, rec)
		}
	}
	return records
}
