package mapcache

import "time"

const (
	// inUseFor is how long after a second packet an entry is safe from eviction.
	inUseFor = time.Minute
	// evictionTries bounds the work for one new entry.
	evictionTries = 16
)

// makeRoom reports whether there is room for another entry. It evicts only one that
// is not in use, so a scan, whose entries get one packet each, pushes out only its own.
func (c *Cache) makeRoom() bool {
	for range evictionTries {
		if c.order.Len() < c.config.Size {
			return true
		}
		oldest := c.order.Front().Value.(*Entry)
		if oldest.used.Swap(false) {
			oldest.seenInUse = time.Now()
		}
		if time.Since(oldest.seenInUse) < inUseFor {
			c.order.MoveToBack(oldest.place)
		} else {
			c.remove(oldest)
		}
	}
	return c.order.Len() < c.config.Size
}

// wasUsed reports whether an entry has had a packet since it was inserted.
func (e *Entry) wasUsed() bool { return e.used.Load() || e.seenInUse.After(e.inserted) }
