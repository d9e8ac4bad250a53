package mapcache

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// The bounds on what waits for a mapping.
const (
	maxLookups    = 1024
	maxHeldFrames = 256 // for one address
	maxOvertaking = 16
)

const (
	solicitInterval = 3 * time.Second // RFC 9301 §6.1
	gleanedLife     = 3 * time.Second // RFC 9300 §9
)

const (
	dropCacheFull decent.Reason = "map-cache-full"
	dropHoldFull  decent.Reason = "too-many-held-packets"
	dropLookups   decent.Reason = "too-many-lookups"
)

// A lookup is under way for one address.
type lookup struct {
	refreshes *Entry // or nil, for a miss
	held      []heldPacket
	// overtaken is what has changed meanwhile. The answer may be older than that.
	overtaken []wire.EID
}

type heldPacket struct {
	size    int
	release func(*Entry)
}

func (l *lookup) overtake(eid wire.EID) {
	if len(l.overtaken) <= maxOvertaking {
		l.overtaken = append(l.overtaken, eid)
	}
}

func (l *lookup) outdates(block wire.EID) bool {
	return len(l.overtaken) > maxOvertaking || slices.ContainsFunc(l.overtaken, block.Overlaps)
}

// Miss holds a packet of this size until its address is resolved, and then calls
// release, in order with others and without any lock. If it was resolved since the
// caller's Find, Miss holds nothing and returns the entry.
func (c *Cache) Miss(addr netip.Addr, size int, release func(*Entry)) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.Find(addr); e != nil {
		return e
	}
	if c.pending[addr] == nil && !c.mayLookUp() {
		c.config.Drops.Count(dropLookups)
		return nil
	}
	if l := c.resolve(addr); len(l.held) == maxHeldFrames || c.heldBytes+size > c.config.HeldBytes {
		c.config.Drops.Count(dropHoldFull)
	} else {
		l.held, c.heldBytes = append(l.held, heldPacket{size, release}), c.heldBytes+size
	}
	return nil
}

func (c *Cache) mayLookUp() bool {
	return len(c.pending) < maxLookups && c.ctx.Err() == nil && c.config.Misses.Allow()
}

// Solicit has the entries that overlap an IP prefix looked up again. They stay in use
// meanwhile, so a forged request does no harm (RFC 9301 §6.1).
func (c *Cache) Solicit(eid wire.EID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range overlapping(c.table.Load(), eid) {
		if wait := solicitInterval - time.Since(e.solicited); wait > 0 && !e.deferred {
			e.deferred = true // it may be about a second change
			time.AfterFunc(wait, func() { c.Solicit(e.Block) })
		} else if wait <= 0 && c.mayLookUp() {
			e.solicited, e.deferred = time.Now(), false
			c.resolve(e.host).refreshes = e
		}
	}
}

// Glean takes a data packet's word for where its source is, until a look-up, which
// it starts, says better (RFC 9300 §9).
func (c *Cache) Glean(source, rloc netip.Addr) {
	if c.Peek(source) != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Peek(source) == nil && c.pending[source] == nil && c.mayLookUp() {
		host := wire.HostEID(c.config.Instance, source)
		rec := wire.Record{EID: host, Locators: []wire.Locator{{Reachable: true, Address: wire.IP{Addr: rloc}}}}
		c.insert(NewEntry(host, rec, c.config.Underlay), source, gleanedLife)
		c.resolve(source)
	}
}

// resolve returns the look-up for an address, started now if need be.
func (c *Cache) resolve(addr netip.Addr) *lookup {
	if l := c.pending[addr]; l != nil {
		return l
	}
	l := new(lookup)
	c.pending[addr] = l
	c.lookups.Go(func() {
		answer, err := c.config.Resolve(c.ctx, wire.HostEID(c.config.Instance, addr))
		c.mu.Lock()
		defer c.mu.Unlock()
		defer delete(c.pending, addr)
		if c.ctx.Err() == nil {
			c.finish(addr, l, answer, err)
		}
	})
	return l
}

func (c *Cache) finish(addr netip.Addr, l *lookup, answer decent.Answer, err error) {
	host := wire.HostEID(c.config.Instance, addr)
	block, rec, life := answer.Block(host), answer.Record, lifeOf(answer.Record)
	// A server too new to know better is no reason to cut off a working flow.
	unsure := err != nil || answer.Provisional() && rec.Negative()
	overdue := false
	switch old := l.refreshes; {
	case unsure && old != nil && old.Record.TTL > 0 && c.holds(old):
		block, rec, life = old.Block, old.Record, max(retryLife, time.Until(old.Expires))
		overdue = true
	case err != nil || !block.Covers(host):
		block, rec, life = host, wire.Record{EID: host, Action: wire.SendMapRequest}, briefLife
	}
	e := NewEntry(block, rec, c.config.Underlay)
	// Before the entry can be found, so that no later packet overtakes these.
	for len(l.held) > 0 {
		held := l.held
		l.held = nil
		c.mu.Unlock()
		for _, each := range held {
			each.release(e)
		}
		c.mu.Lock()
		for _, each := range held {
			c.heldBytes -= each.size
		}
	}
	if l.outdates(block) && !overdue {
		e, life = NewEntry(host, rec, c.config.Underlay), briefLife
	}
	if e.overdue = overdue; c.ctx.Err() == nil {
		c.insert(e, addr, life)
	}
}
