package store

import "time"

// An expiryQueue is a heap of entries, the first to expire on top. It counts
// time from its first use, which is immune to steps of the wall clock and a
// third the size of a time.Time.
type expiryQueue struct {
	epoch   time.Time
	entries []*entry
}

func (q *expiryQueue) now() time.Duration {
	if q.epoch.IsZero() {
		q.epoch = time.Now()
	}
	return time.Since(q.epoch)
}

func (q *expiryQueue) Len() int           { return len(q.entries) }
func (q *expiryQueue) Less(i, j int) bool { return q.entries[i].expires < q.entries[j].expires }

func (q *expiryQueue) Swap(i, j int) {
	q.entries[i], q.entries[j] = q.entries[j], q.entries[i]
	q.entries[i].position, q.entries[j].position = int32(i), int32(j)
}

func (q *expiryQueue) Push(x any) {
	e := x.(*entry)
	e.position = int32(len(q.entries))
	q.entries = append(q.entries, e)
}

func (q *expiryQueue) Pop() any {
	last := len(q.entries) - 1
	e := q.entries[last]
	q.entries[last], q.entries = nil, q.entries[:last]
	return e
}

func (s *Store) armTimer() {
	if s.closed || s.queue.Len() == 0 {
		return
	}
	wait := s.queue.entries[0].expires - s.queue.now()
	if s.timer == nil {
		s.timer = time.AfterFunc(wait, s.expire)
	} else {
		s.timer.Reset(wait)
	}
}

// expire takes the lock once for each entry, so that a mass expiry holds up nobody.
func (s *Store) expire() {
	for s.expireOne() {
		continue
	}
}

func (s *Store) expireOne() bool {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.closed || s.queue.Len() == 0 || s.queue.entries[0].expires > s.queue.now() {
		s.armTimer()
		return false
	}
	s.remove(s.queue.entries[0], true)
	return true
}
