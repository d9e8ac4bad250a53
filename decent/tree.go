package decent

import (
	"context"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Tree joins a server to a delegation tree (RFC 8111). The package ddt has one.
// Refer and Relay may block; each request has its own goroutine.
type Tree interface {
	// Refer answers a DDT Map-Request.
	Refer(ctx context.Context, request *Request)
	// Covers reports whether an EID is to be found through the tree.
	Covers(eid wire.EID) bool
	// Relay takes an outside router's request for such an EID to its Map-Server.
	Relay(ctx context.Context, request *Request)
}

// SetTree joins the server to a tree. Call it before the endpoint starts.
func (s *Server) SetTree(tree Tree) { s.tree = tree }

// A Request is a look-up that a server has admitted, and hands to its tree.
type Request struct {
	EID   wire.EID
	Nonce uint64
	ECM   *wire.Encapsulated

	server  *Server
	request request
	asker   asker
}

func (s *Server) toTree(r request, a asker, eid wire.EID, handle func(context.Context, *Request)) {
	s.later(r, func() {
		handle(s.ctx, &Request{EID: eid, Nonce: r.query.Nonce, ECM: r.Message.(*wire.Encapsulated), server: s, request: r, asker: a})
	})
}

// Respond sends a message to whoever sent the ECM.
func (r *Request) Respond(m wire.Message) {
	r.server.endpoint.sendEncoded(r.request.From, r.request.Local)(m.AppendBinary(nil))
}

// Reply sends the ITR an answer.
func (r *Request) Reply(answer Answer) {
	records := answer.records()
	for i := range records {
		records[i] = relayed(records[i], false)
	}
	r.server.reply(r.request, r.asker, records)
}

// Serve looks the EID up in the server's own mapping system, no wider than the
// prefix of minBits around it. If it is mapped, the ITR gets its answer, from this
// node or from the ETR. A negative record's TTL is above a minute only if nobody
// may register the EID.
func (r *Request) Serve(ctx context.Context, minBits int) (wire.Record, error) {
	s := r.server
	local := s.lookup(r.EID)
	if local.Provisional() || !local.proxy && r.request.Sender != nil { // an ETR could not seal its answer
		answer, err := s.role.System.Resolve(ctx, r.EID)
		if err != nil {
			return wire.Record{}, err
		}
		local = localAnswer{Answer: answer, proxy: true}
	}
	answer := local.Clip(r.EID, minBits)
	switch {
	case answer.Record.Negative():
	case local.proxy:
		r.Reply(answer)
	default:
		plain, onward := *r.ECM, r.request
		plain.DDT = false
		onward.raw, _ = plain.AppendBinary(nil) // it was decoded, so it encodes
		s.forward(onward, answer.Record)
	}
	return answer.Record, nil
}
