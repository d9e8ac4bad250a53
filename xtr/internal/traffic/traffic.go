// Package traffic counts what the tunnel sends to and receives from each other router.
//
// Each goroutine of the packet path adds up in a [Tally] of its own, and moves the sum
// to the shared [Table] once for a batch. That takes no lock, and allocates only for a
// router that is new.
package traffic

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxPeers bounds a table at about 1.5 MB. Later peers count only in the total.
const maxPeers = 16_384

// A Peer is known by its identity where a key shows that, and otherwise by its RLOC.
type Peer struct {
	ID   wire.XTRID
	RLOC netip.Addr
}

// A Count is of inner packets, in one direction.
type Count struct{ Packets, Bytes uint64 }

// A Reading is what has passed so far.
type Reading struct {
	Sent, Received Count
	Heard          time.Time // when the last packet came; zero if none has
}

type counter struct{ packets, bytes atomic.Uint64 }

func (c *counter) add(n Count) {
	c.packets.Add(n.Packets)
	c.bytes.Add(n.Bytes)
}

func (c *counter) take() Count { return Count{c.packets.Swap(0), c.bytes.Swap(0)} }

func (c *counter) addTo(sum *Count) {
	sum.Packets += c.packets.Load()
	sum.Bytes += c.bytes.Load()
}

type meter struct {
	peer           Peer
	next           *meter // in its bucket
	sent, received counter
	heard          atomic.Int64 // since the table's start; 0 is never
}

// A Table has a meter for each peer. None is ever removed, so no count goes backwards.
type Table struct {
	start   time.Time
	seed    maphash.Seed
	buckets [1024]atomic.Pointer[meter]
	rest    meter // for the peers that have found no room

	mu    sync.Mutex // for adding meters, and for reading them
	count atomic.Int32
}

// NewTable returns one with no traffic.
func NewTable() *Table { return &Table{start: time.Now(), seed: maphash.MakeSeed()} }

func (t *Table) bucket(p Peer) *atomic.Pointer[meter] {
	key := [16]byte(p.ID)
	if p.RLOC.IsValid() {
		key = p.RLOC.As16()
	}
	return &t.buckets[maphash.Bytes(t.seed, key[:])%uint64(len(t.buckets))]
}

func (t *Table) find(p Peer) *meter {
	m := t.bucket(p).Load()
	for m != nil && m.peer != p {
		m = m.next
	}
	return m
}

func (t *Table) meterFor(p Peer) *meter {
	if m := t.find(p); m != nil {
		return m
	}
	if t.count.Load() >= maxPeers {
		return &t.rest
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.findOrAdd(p)
}

func (t *Table) findOrAdd(p Peer) *meter {
	m := t.find(p)
	if m != nil {
		return m
	}
	if t.count.Load() >= maxPeers {
		return &t.rest
	}
	m = &meter{peer: p, next: t.bucket(p).Load()}
	t.bucket(p).Store(m)
	t.count.Add(1)
	return m
}

func (t *Table) addTo(r *Reading, m *meter) {
	m.sent.addTo(&r.Sent)
	m.received.addTo(&r.Received)
	if since := m.heard.Load(); since != 0 {
		if heard := t.start.Add(time.Duration(since)); heard.After(r.Heard) {
			r.Heard = heard
		}
	}
}

// Of returns the traffic with one node. What has passed in clear at its RLOCs is booked
// to its identity, if that is known, and so stays the node's when it moves.
func (t *Table) Of(id wire.XTRID, rlocs []netip.Addr) (r Reading) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, rloc := range rlocs {
		at := t.find(Peer{RLOC: rloc})
		if at == nil {
			continue
		}
		own := &t.rest
		if id != (wire.XTRID{}) {
			own = t.findOrAdd(Peer{ID: id})
		}
		if own == &t.rest {
			t.addTo(&r, at)
			continue
		}
		own.sent.add(at.sent.take())
		own.received.add(at.received.take())
		if heard := at.heard.Swap(0); heard > own.heard.Load() {
			own.heard.Store(heard)
		}
	}
	if own := t.find(Peer{ID: id}); own != nil {
		t.addTo(&r, own)
	}
	return r
}

// Total returns the traffic with all peers.
func (t *Table) Total() (r Reading) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addTo(&r, &t.rest)
	for i := range t.buckets {
		for m := t.buckets[i].Load(); m != nil; m = m.next {
			t.addTo(&r, m)
		}
	}
	return r
}
