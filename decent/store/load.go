package store

import "errors"

// Why [Store.PutWithin] refuses.
var (
	ErrFull    = errors.New("the server holds as many mappings as it may")
	ErrShare   = errors.New("they fill half of the mappings that the server may hold")
	ErrCrowded = errors.New("too many routers register one EID")
)

const (
	// maxClaims bounds the list that each change to one EID must walk.
	maxClaims = 16_384
	// unitSize is about what a plain mapping takes in memory.
	unitSize = 256
)

// A load is how much a store holds, in plain mappings.
type load struct {
	total  int
	shares map[Owner]int
}

// sharer returns under whom an entry counts: all of a site's routers are one, and so
// is a member with all that it carries.
func (e *entry) sharer() Owner {
	owner := e.owner.Value()
	if owner.Site != "" {
		return Owner{Site: owner.Site}
	}
	return Owner{XTR: owner.XTR}
}

func (e *entry) weight() int {
	if e.packedSize > 0 {
		return 1
	}
	return 1 + e.record().Size()/unitSize
}

func (l *load) add(e *entry, sign int) {
	if l.shares == nil {
		l.shares = map[Owner]int{}
	}
	sharer, weight := e.sharer(), sign*e.weight()
	l.total += weight
	if l.shares[sharer] += weight; l.shares[sharer] == 0 {
		delete(l.shares, sharer)
	}
}

// refuses says why an entry may not be added, in place of old if that is not nil.
func (s *Store) refuses(added, old *entry, limit int) error {
	growth := added.weight()
	if old != nil {
		growth -= old.weight()
	}
	switch {
	case limit == 0 || growth <= 0:
		return nil
	case s.load.shares[added.sharer()]+growth > limit/2:
		return ErrShare
	case s.load.total+growth > limit:
		return ErrFull
	case old == nil && s.claims(added) >= maxClaims:
		return ErrCrowded
	default:
		return nil
	}
}

func (s *Store) claims(like *entry) (count int) {
	for e, _ := s.table.Get(like.eid()); e != nil; e = e.next {
		count++
	}
	return count
}
