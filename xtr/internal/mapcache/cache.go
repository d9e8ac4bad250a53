// Package mapcache is an ITR's map-cache (RFC 9300 §6). It resolves what it lacks,
// holds the packets that wait for that, and keeps the entries in use fresh.
//
// Its entries never overlap. Of a prefix with more-specific ones inside, it keeps
// only the clear block around the address that was asked for. So no entry depends
// on another (RFC 9301 §5.5), and any can be dropped at any time.
package mapcache

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// briefLife is for an answer that may be wrong a moment later: a provisional
	// one, a failure, and "not registered", which must not hide a node that joins.
	// It is also the limit of RFC 9301 §5.3 on requests for one prefix.
	briefLife = time.Second
	maxLife   = 24 * time.Hour
	// retryLife is for a mapping in use whose refresh failed. It is kept, so that
	// traffic outlives an outage of the mapping system.
	retryLife = 10 * time.Second
)

// Underlay is what the cache needs to know of the node's RLOCs.
type Underlay interface {
	SourceFor(to netip.Addr) netip.Addr
	IsLocal(addr netip.Addr) bool
}

// Config is what [New] needs.
type Config struct {
	Instance uint32
	System   decent.System
	Underlay Underlay
	// Release gets the frames that were held for an entry, in order. Calls do not overlap.
	Release func(e *Entry, frames [][]byte)
	Drops   *decent.Drops
}

// A Cache serves one instance-ID, and is safe for concurrent use.
type Cache struct {
	config Config
	// table is replaced and never changed, so that the packet path takes no lock.
	table atomic.Pointer[bart.Table[*Entry]]

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	lookups sync.WaitGroup

	mu        sync.Mutex
	pending   map[netip.Addr]*lookup
	heldBytes int
}

// New returns an empty cache, which follows the changes that the system reports.
func New(config Config) *Cache {
	c := &Cache{config: config, pending: map[netip.Addr]*lookup{}}
	c.table.Store(new(bart.Table[*Entry]))
	c.ctx, c.cancel = context.WithCancel(context.Background())
	config.System.Watch(c.changed)
	return c
}

// Find returns the entry for an address, or nil.
func (c *Cache) Find(addr netip.Addr) *Entry {
	e, _ := c.table.Load().Lookup(addr)
	if e != nil && !e.used.Load() { // a store for every packet would bounce between cores
		e.used.Store(true)
	}
	return e
}

// Entries returns up to limit entries, in order.
func (c *Cache) Entries(limit int) []*Entry {
	var all []*Entry
	for _, e := range c.table.Load().AllSorted() {
		if len(all) == limit {
			break
		}
		all = append(all, e)
	}
	return all
}

// Close stops all look-ups and timers.
func (c *Cache) Close() {
	c.mu.Lock()
	c.cancel()
	for _, e := range c.table.Load().All() {
		e.timer.Stop()
	}
	c.mu.Unlock()
	c.lookups.Wait()
}

func lifeOf(rec wire.Record) time.Duration {
	if rec.TTL == 0 || rec.Negative() && (rec.TTL == 1 || rec.Action == wire.SendMapRequest) {
		return briefLife
	}
	return min(rec.TTL.Duration(), maxLife)
}

// insert adds an entry, in place of all that it overlaps. host is the address by
// which to refresh it.
func (c *Cache) insert(e *Entry, host netip.Addr, life time.Duration) {
	table := c.table.Load()
	for _, old := range overlapping(table, e.Block) {
		old.timer.Stop()
		table = table.DeletePersist(old.Block.Prefix())
	}
	e.Expires = time.Now().Add(life)
	// An entry in use is refreshed in its last quarter, so that it never runs out.
	wait := life
	if life > briefLife {
		wait -= life / 4
	}
	e.timer = time.AfterFunc(wait, func() { c.age(e, host) })
	c.table.Store(table.InsertPersist(e.Block.Prefix(), e))
}

func (c *Cache) age(e *Entry, host netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := time.Until(e.Expires)
	switch {
	case !c.holds(e):
	case e.used.Load() && !e.Record.Negative() && c.resolve(host, e) != nil:
	case left > 0:
		e.timer.Reset(left)
	default:
		c.remove(e)
	}
}

func (c *Cache) holds(e *Entry) bool {
	current, _ := c.table.Load().Get(e.Block.Prefix())
	return current == e && c.ctx.Err() == nil
}

func (c *Cache) remove(e *Entry) {
	e.timer.Stop()
	c.table.Store(c.table.Load().DeletePersist(e.Block.Prefix()))
}

// changed applies what the mapping system has published. New locators for exactly
// one entry's block go straight in; whatever else it touches is asked for again
// by the next packet.
func (c *Cache) changed(rec wire.Record) {
	if rec.EID.Kind() != wire.KindIP || rec.EID.Instance() != c.config.Instance {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return
	}
	for _, l := range c.pending {
		l.overtake(rec.EID)
	}
	for _, old := range overlapping(c.table.Load(), rec.EID) {
		if old.Block == rec.EID && rec.TTL > 0 && !old.Record.Negative() {
			// It keeps its expiry, which is when its subscription needs renewing.
			c.insert(newEntry(old.Block, rec, c.config.Underlay), old.Block.Prefix().Addr(), time.Until(old.Expires))
		} else {
			c.remove(old)
		}
	}
}

func overlapping(table *bart.Table[*Entry], eid wire.EID) []*Entry {
	if e, found := table.LookupPrefix(eid.Prefix()); found {
		return []*Entry{e}
	}
	var inside []*Entry
	for _, e := range table.Subnets(eid.Prefix()) {
		inside = append(inside, e)
	}
	return inside
}
