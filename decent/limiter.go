package decent

import (
	"sync"
	"time"
)

// maxLimited bounds a limiter's memory when sources are forged.
const maxLimited = 1 << 16

// A limiter allows each key a number of events in each period; 0 means any number.
type limiter[K comparable] struct {
	limit  int
	period time.Duration

	mu     sync.Mutex
	since  time.Time
	counts map[K]int
}

func (l *limiter[K]) allow(key K) bool {
	if l.limit == 0 {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// Starting afresh when full errs towards answering, so that a flood from
	// many addresses does not lock out the honest ones.
	if time.Since(l.since) >= l.period || len(l.counts) == maxLimited {
		l.since, l.counts = time.Now(), map[K]int{}
	}
	l.counts[key]++
	return l.counts[key] <= l.limit
}
