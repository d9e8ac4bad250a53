package store

import (
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Query asks for the mappings that belong in one Map-Reply.
type Query struct {
	EID wire.EID
	// MinBits keeps the answer inside the prefix of this length around the EID.
	MinBits int
	// MaxBytes is the room for more-specific records.
	MaxBytes int
}

// A Result is true for every address in its Block: each maps to the longest of
// the Mappings that covers it, and to nothing if there are none.
type Result struct {
	// Block is the best match or the hole around the EID, or as much of it as
	// the query allows.
	Block wire.EID
	// Mappings is the best match, then all that lie inside Block (RFC 9301 §5.5).
	Mappings []Mapping
}

// Lookup finds the longest match. An ITR that cached it alone would misroute the
// more-specific prefixes inside it, so those come too; where they do not fit, or
// only their ETRs may speak for them, the block shrinks until it is clear of them.
//
// A prefix that has no single answer is looked up by its first address.
func (s *Store) Lookup(q Query) Result {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if result, ok := s.match(q); ok {
		return result
	}
	if host := FirstHost(q.EID); host != q.EID {
		q.EID = host
		if result, ok := s.match(q); ok {
			return result
		}
	}
	hole := s.table.Hole(q.EID)
	if hole.Kind() == wire.KindIP {
		hole = Around(q.EID, max(hole.Bits(), q.MinBits))
	}
	return Result{Block: hole}
}

func (s *Store) match(q Query) (Result, bool) {
	first, found := s.table.Match(q.EID)
	if !found {
		return Result{}, false
	}
	best := first.mapping()
	if q.EID.Kind() != wire.KindIP || best.Record.EID.IsHost() {
		return Result{Block: best.Record.EID, Mappings: []Mapping{best}}, true
	}
	for bits := max(best.Record.EID.Bits(), q.MinBits); bits <= q.EID.Bits(); bits++ {
		block := Around(q.EID, bits)
		if all, fits := s.withMoreSpecifics(best, block, q.MaxBytes); fits {
			return Result{Block: block, Mappings: all}, true
		}
	}
	return Result{}, false
}

func (s *Store) withMoreSpecifics(best Mapping, block wire.EID, room int) ([]Mapping, bool) {
	all := []Mapping{best}
	for eid, first := range s.table.Inside(block) {
		if eid == best.Record.EID {
			continue
		}
		inner := first.mapping()
		if room -= inner.Record.Size(); room < 0 || !inner.Proxy || !best.Proxy {
			return nil, false
		}
		all = append(all, inner)
	}
	return all, true
}

// Get returns the mapping of exactly this EID.
func (s *Store) Get(eid wire.EID) (Mapping, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	first, found := s.table.Get(eid)
	if !found {
		return Mapping{}, false
	}
	return first.mapping(), true
}

// GetPlain is [Store.Get] without allocating: it reuses the slices of rec. It finds
// only a mapping that has one owner, allows proxy replies, and has a few IP locators.
func (s *Store) GetPlain(eid wire.EID, rec *wire.PlainRecord) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	e, found := s.table.Get(eid)
	if !found || e.next != nil || !e.proxy() || e.packedSize == 0 {
		return false
	}
	*rec = e.packed().unpackInto(*rec, e.bits)
	return true
}

// Registrations returns the claims to exactly this EID, the newest first.
func (s *Store) Registrations(eid wire.EID) []Registration {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var all []Registration
	for e, _ := s.table.Get(eid); e != nil; e = e.next {
		all = append(all, e.registration())
	}
	return all
}

// Len returns the number of EIDs that have a mapping.
func (s *Store) Len() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.table.Len()
}

// List returns up to limit mappings, sorted by EID.
func (s *Store) List(limit int) []Mapping {
	var all []Mapping
	s.mu.RLock()
	for _, first := range s.table.All() {
		if len(all) == limit {
			break
		}
		all = append(all, first.mapping())
	}
	s.mu.RUnlock() // a writer that waited for the sort would hold up every look-up
	slices.SortFunc(all, func(a, b Mapping) int { return a.Record.EID.Compare(b.Record.EID) })
	return all
}
