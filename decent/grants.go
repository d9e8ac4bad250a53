package decent

import (
	"math"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is the server's part in a community: signing, checking and revoking.

// Sign returns one of this node's registrations with its proof. Outside a community
// it returns it as it is.
func (s *Server) Sign(reg store.Registration) store.Registration {
	community := s.config.Domain.Community()
	if community == nil || reg.Record.TTL == 0 {
		return reg
	}
	if reg.Proxy = true; trust.NeedsProof(reg.Record.EID) { // an ETR's own answer would have none
		rec := withoutETRBits(reg.Record.Bare())
		if proof, err := community.Prove(rec, s.endpoint.registerNonces.next(), reg.Owner.Origin != 0); err == nil {
			reg.Record.Locators = append(slices.Clone(reg.Record.Locators), proof)
		}
	}
	return reg
}

// granted returns a member's record as it may be stored, or why it may not.
func (s *Server) granted(rec wire.Record, member *trust.Member) (wire.Record, error) {
	community := s.config.Domain.Community()
	switch {
	case rec.TTL == 0: // it can withdraw only its own
		return rec, nil
	case trust.NeedsProof(rec.EID):
		return community.Vouch(rec, member)
	default:
		return community.Check(rec.Bare())
	}
}

// renew gives registrations a new life that a member names without repeating them,
// and returns those that are not here.
func (s *Server) renew(records []wire.Record, owner store.Owner, nonce uint64, fresh bool) (missing []wire.Record) {
	for _, rec := range records {
		held := s.store.Registrations(rec.EID.AsGroup())
		if i := slices.IndexFunc(held, func(reg store.Registration) bool { return reg.Owner == owner }); i < 0 {
			missing = append(missing, rec)
		} else if fresh {
			held[i].Nonce = nonce
			s.store.Put(held[i], RegistrationTimeout)
		}
	}
	return missing
}

// expelRevoked removes all that revoked members have registered or subscribed to.
func (s *Server) expelRevoked() {
	community := s.config.Domain.Community()
	s.publisher.expel(community.BarsID)
	for _, mapping := range s.store.List(math.MaxInt) {
		for _, reg := range s.store.Registrations(mapping.Record.EID) {
			if !reg.Owner.Outside && reg.Owner.XTR != s.endpoint.id && community.BarsID(reg.Owner.XTR) {
				s.recall(s.store.Withdraw(reg.Record.EID, reg.Owner, math.MaxUint64))
			}
		}
	}
}
