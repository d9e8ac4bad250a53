// Package mapcache is an ITR's map-cache (RFC 9300 §6). It resolves what it lacks,
// holds the packets that wait for that, and keeps the entries in use fresh.
//
// Its entries never overlap. Of a prefix with more-specific ones inside, it keeps
// only the clear block around the address that was asked for. So no entry depends
// on another (RFC 9301 §5.5), and any can be dropped at any time.
package mapcache

import (
	"container/list"
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"
	"golang.org/x/time/rate"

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
	// outagePause is how long a flow may then pause and still count as in use.
	outagePause = 3 * time.Minute
)

// Config is what [New] needs.
type Config struct {
	Instance  uint32
	Size      int // the most entries
	HeldBytes int // the most of packets that wait for a mapping
	Resolve   func(context.Context, wire.EID) (decent.Answer, error)
	// Misses limits the look-ups that packets cause. Refreshes do not count.
	Misses   *rate.Limiter
	Underlay Underlay
	Drops    *decent.Drops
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
	order     list.List // of all entries, the next to be considered for eviction first
}

// New returns an empty cache.
func New(config Config) *Cache {
	c := &Cache{config: config, pending: map[netip.Addr]*lookup{}}
	c.table.Store(new(bart.Table[*Entry]))
	c.ctx, c.cancel = context.WithCancel(context.Background())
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

// Peek is Find for a purpose that is no reason to keep the entry.
func (c *Cache) Peek(addr netip.Addr) *Entry {
	e, _ := c.table.Load().Lookup(addr)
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

// CloseIfEmpty closes a cache that holds and awaits nothing, and reports whether it did.
func (c *Cache) CloseIfEmpty() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.order.Len() == 0 && len(c.pending) == 0 {
		c.cancel()
	}
	return c.ctx.Err() != nil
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
	table, now := c.table.Load(), time.Now()
	for _, old := range overlapping(table, e.Block) {
		old.timer.Stop()
		c.order.Remove(old.place)
		table, e.solicited = table.DeletePersist(old.Block.Prefix()), old.solicited
		if old.wasUsed() {
			e.seenInUse = now
		} else if old.seenInUse.After(e.seenInUse) {
			e.seenInUse = old.seenInUse
		}
	}
	if c.order.Len() >= c.config.Size { // so it has replaced nothing
		if !c.makeRoom() {
			c.config.Drops.Count(dropCacheFull)
			return
		}
		table = c.table.Load()
	}
	e.host, e.place, e.inserted, e.Expires = host, c.order.PushBack(e), now, now.Add(life)
	// An entry in use is refreshed in its last quarter, so that it never runs out.
	wait := life
	if life > briefLife {
		wait -= life / 4
	}
	e.timer = time.AfterFunc(wait, func() { c.age(e) })
	c.table.Store(table.InsertPersist(e.Block.Prefix(), e))
}

func (c *Cache) age(e *Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := time.Until(e.Expires)
	switch {
	case !c.holds(e):
	case !e.Record.Negative() && (e.wasUsed() || e.overdue && time.Since(e.seenInUse) < outagePause):
		c.resolve(e.host).refreshes = e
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
	c.order.Remove(e.place)
	c.table.Store(c.table.Load().DeletePersist(e.Block.Prefix()))
}

// Changed applies what the mapping system has published for an IP prefix.
// New locators for exactly one entry's block go straight in; whatever else it touches is asked for again
// by the next packet.
func (c *Cache) Changed(rec wire.Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return
	}
	for _, l := range c.pending {
		l.overtake(rec.EID)
	}
	for _, old := range overlapping(c.table.Load(), rec.EID) {
		if old.doubt(); old.Block == rec.EID && rec.TTL > 0 && !old.Record.Negative() {
			// It keeps its expiry, which is when its subscription needs renewing.
			c.insert(NewEntry(old.Block, rec, c.config.Underlay), old.host, time.Until(old.Expires))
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
