package store

import (
	"cmp"
	"iter"
	"slices"
	"time"
)

// Remaining yields each registration of a closed store, with the time that it has left.
// They come in the order of their last renewals, if their lifetimes were the same.
func (s *Store) Remaining() iter.Seq2[Registration, time.Duration] {
	return func(yield func(Registration, time.Duration) bool) {
		s.writing.Lock()
		defer s.writing.Unlock()
		for _, e := range slices.SortedFunc(slices.Values(s.queue.entries), func(a, b *entry) int { return cmp.Compare(a.expires, b.expires) }) {
			if left := e.expires - s.queue.now(); left > 0 && !yield(e.registration(), left) {
				return
			}
		}
	}
}
