package pull

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// An entry is what a directory knows of one index. The directory's lock guards it.
type entry struct {
	servers []netip.Addr
	// former has the servers that it has lost, each with the end of its handover.
	former map[netip.Addr]time.Time
	expiry *time.Timer // for the first of those
	// serving is this node's time as a server of the index, and served the one before.
	serving, served tenure

	answered bool          // the servers are from DNS, not from the node's own list
	ttl      time.Duration // the longest seen with them; a cache gives only what is left
	err      error         // of the latest look-up

	used       time.Time
	holds      int           // registrations that need it
	tried      chan struct{} // closed once there is something to go by
	hurry      chan struct{}
	stopFollow context.CancelFunc
}

// A tenure is a time as a server of an index. The zero value is none.
type tenure struct {
	since time.Time
	// All registrants know of it at filled, and the first may leave at until.
	filled, until time.Time
}

func (t tenure) exists() bool { return !t.since.IsZero() }

// complete reports whether all of the index's mappings are here, given how long they take to come.
func (t tenure) complete(warmUp time.Duration) bool {
	now := time.Now()
	return t.exists() && now.Sub(t.since) >= warmUp && !now.Before(t.filled) && (t.until.IsZero() || now.Before(t.until))
}

func newEntry() *entry {
	return &entry{former: map[netip.Addr]time.Time{}, tried: make(chan struct{}), hurry: make(chan struct{}, 1), stopFollow: func() {}}
}

// A move is a change of an index's servers.
type move struct {
	to       []netip.Addr
	at       time.Time
	lag      time.Duration // how much later DNS may show it to another node
	handover time.Duration
}

func (e *entry) apply(m move, isLocal func(netip.Addr) bool) {
	// Other nodes make this move up to spread sooner or later.
	spread, end := max(m.handover/2, m.lag), m.at.Add(max(m.handover, m.lag))
	switch serves := slices.ContainsFunc(m.to, isLocal); {
	case serves && !e.serving.exists():
		if e.serving.since = m.at; len(e.servers) > 0 {
			e.serving.filled = m.at.Add(spread)
		}
	case !serves && e.serving.exists():
		if !m.at.Before(e.serving.filled) {
			e.served, e.served.until = e.serving, end.Add(-spread)
		}
		e.serving = tenure{}
	}
	for _, old := range e.servers {
		e.former[old] = end
	}
	for _, server := range m.to {
		delete(e.former, server)
	}
	e.servers = m.to
}

// expire forgets the former servers whose handover is over, and has then called
// when the next one's is.
func (e *entry) expire(then func()) {
	maps.DeleteFunc(e.former, func(_ netip.Addr, until time.Time) bool { return !time.Now().Before(until) })
	if e.stopExpiry(); len(e.former) > 0 {
		e.expiry = time.AfterFunc(time.Until(slices.MinFunc(slices.Collect(maps.Values(e.former)), time.Time.Compare)), then)
	}
}

func (e *entry) stopExpiry() {
	if e.expiry != nil {
		e.expiry.Stop()
	}
}

func (e *entry) markTried() {
	select {
	case <-e.tried:
	default:
		close(e.tried)
	}
}

func (e *entry) stop() {
	e.stopFollow()
	e.stopExpiry()
	e.markTried()
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
