// Package store holds a node's mappings: who registered what, until when, and
// what that adds up to for each EID.
package store

import (
	"container/heap"
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// An Owner is whoever may replace or withdraw a registration.
type Owner struct {
	XTR     wire.XTRID
	Origin  uint64 // tells apart the outside routers that one member carries
	Site    string // the name of the site whose key was used
	Outside bool   // not a member of the mapping system
}

// A Registration is one owner's claim to an EID.
type Registration struct {
	Record wire.Record
	Owner  Owner
	Proxy  bool // the Map-Server may answer for it
	Merge  bool // it adds to other owners' claims, and does not replace them
	// Nonce orders one owner's claims to one EID: a lower one changes nothing.
	Nonce uint64
}

// restartGap is a step in an owner's nonces that only a restart makes. Its claim then
// counts as new, and so wins over one that was made while it was away.
const restartGap = 1 << 40

// A Change reports that a registration came, went, or now says something else.
type Change struct {
	Registration
	Removed bool
	Expired bool // removed because its owner fell silent
}

// A Store is safe for concurrent use. The zero Store is empty and ready.
type Store struct {
	// writing is held from a change until its watchers have run, so that they
	// see changes in order. It guards all but the table.
	writing  sync.Mutex
	watchers []*func(Change)
	queue    expiryQueue
	timer    *time.Timer
	load     load
	closed   bool

	mu    sync.RWMutex // guards the table and the entries in it; taken after writing
	table Table[*entry]
}

// Put adds or renews a registration, which expires after lifetime. The store
// keeps the record's locators, so the caller must leave them alone.
func (s *Store) Put(reg Registration, lifetime time.Duration) {
	_ = s.PutWithin(reg, lifetime, 0) // without a limit, nothing is refused
}

// PutWithin is [Store.Put] for what others register. It refuses to take the store past
// limit mappings, or one site or node past half of that; 0 is no limit. A record counts
// once more for each 256 bytes. A renewal is never refused.
func (s *Store) PutWithin(reg Registration, lifetime time.Duration, limit int) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	old := s.find(reg.Record.EID, reg.Owner)
	if s.closed || old != nil && reg.Nonce < old.nonce {
		return nil
	}
	defer s.armTimer()
	expires := s.queue.now() + lifetime
	if old != nil && reg.Nonce-old.nonce < restartGap && old.flags == flagsOf(reg) && old.has(reg.Record) {
		s.mu.Lock()
		old.nonce, old.expires, old.replaced = reg.Nonce, expires, false
		s.mu.Unlock()
		heap.Fix(&s.queue, int(old.position))
		return nil
	}
	added := newEntry(reg, expires)
	if err := s.refuses(added, old, limit); err != nil {
		return err
	}
	if s.load.add(added, 1); old != nil {
		s.load.add(old, -1)
		heap.Remove(&s.queue, int(old.position))
	}
	s.mu.Lock()
	if old != nil {
		s.unlink(old)
	}
	added.next, _ = s.table.Get(reg.Record.EID)
	for e := added.next; e != nil && !reg.Merge && !reg.Owner.Outside; e = e.next {
		e.replaced = e.expires <= expires // one that lasts longer would not be renewed soon
	}
	s.table.Set(reg.Record.EID, added)
	s.mu.Unlock()
	heap.Push(&s.queue, added)
	s.announce(Change{Registration: reg})
	return nil
}

// Withdraw removes an owner's registration, unless that has a higher nonce. Those
// that it replaced go with it, unless they have been renewed since. It returns
// their owners, who still take them to be registered.
func (s *Store) Withdraw(eid wire.EID, owner Owner, nonce uint64) (bereft []Owner) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if old := s.find(eid, owner); old != nil && nonce >= old.nonce {
		for e := old.next; e != nil && !old.merge(); e = e.next { // or a dead node's claim would come back
			if e.replaced {
				bereft = append(bereft, e.owner.Value())
				s.remove(e, true)
			}
		}
		s.remove(old, false)
	}
	return bereft
}

// Watch calls f after every change, until stop is called. f may read the store,
// but must not block, change the store or call stop.
func (s *Store) Watch(f func(Change)) (stop func()) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.watchers = append(s.watchers, &f)
	return func() {
		s.writing.Lock()
		defer s.writing.Unlock()
		s.watchers = slices.DeleteFunc(s.watchers, func(w *func(Change)) bool { return w == &f })
	}
}

// Close stops expiry. The store can still be read, but takes nothing new.
func (s *Store) Close() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.closed = true
	if s.timer != nil {
		s.timer.Stop()
	}
}

func (s *Store) find(eid wire.EID, owner Owner) *entry {
	e, _ := s.table.Get(eid)
	for handle := unique.Make(owner); e != nil && e.owner != handle; {
		e = e.next
	}
	return e
}

func (s *Store) remove(e *entry, expired bool) {
	s.load.add(e, -1)
	heap.Remove(&s.queue, int(e.position))
	s.mu.Lock()
	s.unlink(e)
	s.mu.Unlock()
	s.announce(Change{Registration: e.registration(), Removed: true, Expired: expired})
}

// unlink is all of a removal that look-ups must wait for.
func (s *Store) unlink(e *entry) {
	eid := e.eid()
	first, _ := s.table.Get(eid)
	switch {
	case first != e:
		for first.next != e {
			first = first.next
		}
		first.next = e.next
	case e.next != nil:
		s.table.Set(eid, e.next)
	default:
		s.table.Delete(eid)
	}
}

func (s *Store) announce(c Change) {
	for _, watcher := range s.watchers {
		(*watcher)(c)
	}
}
