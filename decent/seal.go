package decent

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file puts seals on the control messages that LISP leaves unauthenticated,
// and checks them.

const (
	// resendable is how many of the latest requests can be sent again with a new stamp.
	resendable = 256
	// staleNotices is how many requests of one node are told in a second that their stamp is too low.
	staleNotices = 32
)

type sealedRequest struct {
	stamp   uint64
	domain  *trust.Domain
	message []byte
	to      netip.AddrPort
	local   netip.Addr
	sent    time.Time
}

// An outbox keeps the latest requests.
type outbox struct {
	mu       sync.Mutex
	requests [resendable]sealedRequest
}

func (o *outbox) put(r sealedRequest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.requests[r.stamp%resendable] = r
}

func (o *outbox) take(stamp uint64) (sealedRequest, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.requests[stamp%resendable]
	if r.stamp != stamp || time.Since(r.sent) > roundTime {
		return sealedRequest{}, false
	}
	o.requests[stamp%resendable] = sealedRequest{}
	return r, true
}

// Seal returns a message with this node's seal for an address; as it is, if domain is nil.
func (e *Endpoint) Seal(domain *trust.Domain, message []byte, to netip.Addr) []byte {
	return e.seal(domain, message, to, false)
}

func (e *Endpoint) seal(domain *trust.Domain, message []byte, to netip.Addr, brief bool) []byte {
	if domain == nil {
		return message
	}
	return domain.Seal(message, trust.Envelope{ID: e.id, Stamp: e.stamps.next(), To: trust.AddresseeOf(to), Brief: brief})
}

// Ask sends a request under a seal, from the RLOC local if that can reach the
// address. With a nil domain it has none.
func (e *Endpoint) Ask(domain *trust.Domain, m wire.Message, to netip.AddrPort, local netip.Addr) {
	message, err := m.AppendBinary(nil)
	if err == nil && domain != nil {
		stamp := e.stamps.next()
		e.outbox.put(sealedRequest{stamp, domain, message, to, local, time.Now()})
		message = domain.Seal(message, trust.Envelope{ID: e.id, Stamp: stamp, To: trust.AddresseeOf(to.Addr())})
	}
	e.sendEncoded(to, local)(message, err)
}

// Open decodes a control message that came to a socket of the caller's, and checks
// its seal. It reports false for one that has been dealt with or dropped. It does
// not look for replays, so it is for answers, which their nonce vouches for.
func (e *Endpoint) Open(raw []byte, from netip.AddrPort) (Arrival, bool) {
	p, ok := e.open(raw, from, netip.Addr{})
	return p.Arrival, ok
}

func (e *Endpoint) open(whole []byte, from netip.AddrPort, local netip.Addr) (p packet, ok bool) {
	p.From, p.Local = from, local
	p.raw, p.sealed = trust.CutSeal(whole)
	var err error
	p.Message, err = wire.Decode(p.raw)
	if err != nil && p.sealed && wire.TypeOf(whole) == wire.TypeEncapsulated {
		// lispers.net, passing a request on, makes the seal a part of the inner packet.
		p.raw, p.sealed = whole, false
		p.Message, err = wire.Decode(whole)
	}
	if err != nil {
		e.dropMalformed(from, err)
		return p, false
	}
	if p.Sender, err = e.senderOf(whole, p.sealed); p.Sender != nil && p.Sender.Member != nil {
		e.herald.receive(p, err == nil)
	}
	switch {
	case errors.Is(err, trust.ErrRevoked):
		e.revoked.add(from.Addr(), p.Sender.Member.Name)
		e.drop(dropRevoked, from)
	case errors.Is(err, trust.ErrStranger): // it shows its credential when it tries again
		e.drop(dropUnknownGrant, from)
	case err != nil:
		e.impostors.add(from.Addr(), "")
		e.drop(dropNotMember, from)
	default:
		return p, p.Sender == nil || !e.takeStaleNotice(p) && !isRevocationList(p.Message)
	}
	return p, false
}

// senderOf returns neither a sender nor an error for a seal under a key that is not
// known here, since its message may be one that anyone may send.
func (e *Endpoint) senderOf(whole []byte, sealed bool) (*trust.Sender, error) {
	if sealed {
		for _, domain := range e.config.Domains {
			if sender, err := domain.Open(whole); !errors.Is(err, trust.ErrWrongKey) {
				return sender, err
			}
		}
	}
	return nil, nil
}

func (e *Endpoint) isAddressee(to trust.Addressee) bool {
	for rloc := range e.place.Load().sockets {
		if trust.AddresseeOf(rloc) == to {
			return true
		}
	}
	return trust.AddresseeOf(wire.NodeRLOC(e.id)) == to
}

// admit notes whether a sealed message is new. It reports false for a request that is not.
func (e *Endpoint) admit(p *packet) bool {
	verdict, floor := trust.Duplicate, uint64(0)
	if e.isAddressee(p.Sender.To) {
		verdict, floor = e.seen.admit(p.Sender.ID, p.Sender.Stamp)
	} else if wire.TypeOf(p.raw) == wire.TypeEncapsulated && p.Sender.Member == nil {
		// Another implementation's Map-Server passes a request on with the seal that was meant for itself.
		p.Sender, p.sealed = nil, false
		return true
	}
	p.fresh = verdict == trust.Fresh
	m, port := p.Message, p.From.Port()
	if ecm, encapsulated := m.(*wire.Encapsulated); encapsulated && !p.fresh {
		m, _ = wire.Decode(ecm.Inner.Payload)
		port = ecm.Inner.From.Port()
	}
	asked, isRequest := m.(*wire.MapRequest)
	if info, isInfo := m.(*wire.Info); isInfo && info.NAT == nil {
		asked, isRequest = &wire.MapRequest{ITRRLOCs: []wire.Address{wire.IP{Addr: wire.NodeRLOC(p.Sender.ID)}}}, true
		if dialled := info.EID.Prefix().Addr(); p.Local.IsPrivate() && !dialled.IsPrivate() && !e.IsLocal(dialled) {
			e.misaddressed.add(dialled, p.Local.String())
		}
	}
	if p.fresh || !isRequest {
		return true
	}
	e.drop(dropReplay, p.From)
	// After a restart on either side, an honest stamp can be too low. The notice goes
	// only where the sealed request says, or to a NAT, and is no longer than the request.
	if r := e.newRequest(*p, asked, port); verdict == trust.Stale && len(r.replyTo) > 0 && e.notices.allow(p.Sender.ID) {
		notice := wire.MapReply{Nonce: p.Sender.Stamp, Records: []wire.Record{noteStale.number(floor)}}
		e.Answer(p.Arrival, &notice, r.replyTo[0])
	}
	return false
}

// takeStaleNotice reports whether a sealed message says that a stamp was too low.
func (e *Endpoint) takeStaleNotice(p packet) bool {
	reply, isReply := p.Message.(*wire.MapReply)
	if !isReply {
		return false
	}
	_, found := splitNotes(reply.Records)
	floor, stale := found.number(noteStale)
	if stale {
		e.stamps.passBy(floor)
		if r, kept := e.outbox.take(reply.Nonce); kept {
			e.send(e.Seal(r.domain, r.message, r.to.Addr()), r.to, r.local)
		}
	}
	return stale
}

// Answer sends a message in answer to one that has arrived, under a seal if that had one.
func (e *Endpoint) Answer(to Arrival, m wire.Message, at netip.AddrPort) {
	message, err := m.AppendBinary(nil)
	if err == nil && to.Sender != nil {
		message = e.Seal(to.Sender.Domain, message, at.Addr())
	}
	e.sendEncoded(at, to.Local)(message, err)
}
