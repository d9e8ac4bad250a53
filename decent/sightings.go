package decent

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	maxSightings = 16
	sightingLife = 2 * RegisterInterval
)

// sightings remembers the last few addresses from which something wrong came,
// so that a status report can name them. The zero value is ready.
type sightings struct {
	mu   sync.Mutex
	seen map[netip.Addr]sighting
}

type sighting struct {
	at     time.Time
	detail string
}

func (s *sightings) add(addr netip.Addr, detail string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.seen == nil {
		s.seen = map[netip.Addr]sighting{}
	}
	s.prune()
	if _, known := s.seen[addr]; known || len(s.seen) < maxSightings {
		s.seen[addr] = sighting{time.Now(), detail}
	}
}

func (s *sightings) forget(addr netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.seen, addr)
}

func (s *sightings) prune() {
	maps.DeleteFunc(s.seen, func(_ netip.Addr, old sighting) bool { return time.Since(old.at) > sightingLife })
}

// recent yields the addresses in order, each with its detail.
func (s *sightings) recent() iter.Seq2[netip.Addr, string] {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prune()
	seen := maps.Clone(s.seen)
	return func(yield func(netip.Addr, string) bool) {
		for _, addr := range slices.SortedFunc(maps.Keys(seen), netip.Addr.Compare) {
			if !yield(addr, seen[addr].detail) {
				return
			}
		}
	}
}
