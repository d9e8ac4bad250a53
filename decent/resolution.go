package decent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// The lifetimes of negative replies (RFC 9301 §8.3).
const (
	unregisteredTTL wire.TTL = 1  // an EID that may be registered, but is not
	nonLISPTTL      wire.TTL = 15 // one that nobody may register
)

// A localAnswer is what the store has for an EID.
type localAnswer struct {
	Answer
	proxy bool // or else only the ETRs in the record may give it out
}

// lookup answers from the store, as far as the server can vouch for that.
func (s *Server) lookup(eid wire.EID) localAnswer {
	eid = eid.AsGroup()
	minBits, settled := s.role.Vouch(eid)
	result := s.store.Lookup(store.Query{EID: eid, MinBits: minBits, MaxBytes: recordRoom / 2})
	local := localAnswer{Answer: Answer{Server: s.endpoint.Bound()[0]}, proxy: true}
	if len(result.Mappings) == 0 {
		local.Record = s.negative(eid, result.Block)
		// No wait can bring a mapping that nobody may register.
		settled = settled || local.Record.TTL == nonLISPTTL && s.isMember()
	} else {
		best := result.Mappings[0]
		local.Record, local.proxy = best.Record, best.Proxy
		local.Record.EID = result.Block
		// Nor can it bring a longer match than an exact one, though it can bring
		// more of a replication list.
		settled = settled || best.Record.EID == store.FirstHost(eid) && eid.Kind() != wire.KindGroup
		for _, inner := range result.Mappings[1:] {
			local.MoreSpecific = append(local.MoreSpecific, inner.Record)
			local.Record.TTL = min(local.Record.TTL, inner.Record.TTL)
		}
	}
	if !settled {
		local.Record.TTL = 0
	}
	for i := range local.MoreSpecific { // so that they expire together (RFC 9301 §5.5)
		local.MoreSpecific[i].TTL = local.Record.TTL
	}
	return local
}

// negative returns the record for a hole in the store, cut down to the part of it
// that is all configured, or all not (RFC 9301 §8.3 and §8.4).
func (s *Server) negative(eid, hole wire.EID) wire.Record {
	rec := wire.Record{EID: hole, TTL: nonLISPTTL, Action: wire.NativelyForward}
	if eid.Kind() != wire.KindIP {
		rec.TTL = unregisteredTTL
		return rec
	}
	host := store.FirstHost(eid)
	if s.isMember() && len(s.config.Overlay) == 0 { // others may register anything
		rec.TTL = unregisteredTTL
		return rec
	}
	bound := s.space.Hole(host)
	for widest := range s.space.Covering(host) {
		bound, rec.TTL = widest, unregisteredTTL
	}
	rec.EID = store.Around(host, max(hole.Bits(), bound.Bits()))
	return rec
}

// ResolveLocally answers from the server's own store. Where an ETR has not asked
// for proxy replies, it asks that ETR.
func (s *Server) ResolveLocally(ctx context.Context, eid wire.EID) (Answer, error) {
	local := s.lookup(eid)
	if local.proxy {
		Trace(ctx, local.Step())
		return local.Answer, nil
	}
	etrs := s.etrsOf(local.Record)
	Trace(ctx, Step{Server: local.Server, Action: "etr-answers", Prefix: local.Record.EID, Addrs: etrs})
	if len(etrs) == 0 {
		return Answer{}, errors.New("its ETR answers for itself, and has no address that this node can reach")
	}
	answer, err := s.etrs.Lookup(ctx, eid, etrs)
	if err != nil {
		return Answer{}, fmt.Errorf("ask its ETR: %w", err)
	}
	// The ETR may claim more than it registered, and knows nothing of others' prefixes.
	answer = answer.Clip(eid, local.Record.EID.Bits())
	if local.Provisional() {
		answer.Record.TTL = 0
	}
	return answer, nil
}

// etrsOf returns where to send a Map-Request for a record, the best first.
func (s *Server) etrsOf(rec wire.Record) []netip.Addr {
	rec.Locators = slices.SortedStableFunc(slices.Values(rec.Locators), func(a, b wire.Locator) int {
		return cmp.Compare(a.Priority, b.Priority)
	})
	return slices.DeleteFunc(rec.RLOCs(), func(rloc netip.Addr) bool {
		return s.endpoint.IsLocal(rloc) || !s.endpoint.CanReach(rloc) || !isUnicast(rloc)
	})
}

func isUnicast(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() || addr.IsLoopback() || addr.IsLinkLocalUnicast()
}

// current returns the record that announces a change to an EID: its mapping, or a
// TTL of 0, which means that it is gone or must be asked for again.
func (s *Server) current(eid wire.EID) wire.Record {
	if mapping, found := s.store.Get(eid); found && mapping.Proxy {
		return mapping.Record
	}
	return wire.Record{EID: eid}
}
