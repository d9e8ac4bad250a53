package session

import (
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
)

// Inherit takes over the sessions that a closed table had in one domain, so that the other
// nodes notice no change. Nothing may be using them. Call [Table.Recheck] afterwards.
func (t *Table) Inherit(old *Table, from, to *trust.Domain) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rlocs = old.rlocs // for Moved to compare with
	for _, s := range old.left[from] {
		left := grace*t.config.RekeyInterval - time.Since(s.created)
		if left <= 0 {
			continue
		}
		s.Domain, s.channels = to, nil
		s.ended.Store(false)
		s.sending.Store(false)
		confirmed := s.confirmed.Swap(false)
		if t.enter(s, left); confirmed {
			t.adopt(s)
		}
	}
}
