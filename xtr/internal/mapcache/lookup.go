package mapcache

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// The bounds on what waits for a mapping.
const (
	maxLookups    = 1024
	maxHeldFrames = 64 // for one address
	maxHeldBytes  = 4 << 20
	maxOvertaking = 16
)

const (
	dropHoldFull decent.Reason = "too-many-held-packets"
	dropLookups  decent.Reason = "too-many-lookups"
)

// A lookup is under way for one address.
type lookup struct {
	refreshes *Entry // or nil, for a miss
	frames    [][]byte
	// overtaken is what has changed meanwhile. The answer may be older than that.
	overtaken []wire.EID
}

func (l *lookup) overtake(eid wire.EID) {
	if len(l.overtaken) <= maxOvertaking {
		l.overtaken = append(l.overtaken, eid)
	}
}

func (l *lookup) outdates(block wire.EID) bool {
	return len(l.overtaken) > maxOvertaking || slices.ContainsFunc(l.overtaken, block.Overlaps)
}

// Miss holds a copy of a frame until its address is resolved. If that happened
// since the caller's Find, it holds nothing and returns the entry.
func (c *Cache) Miss(addr netip.Addr, frame []byte) *Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.Find(addr); e != nil {
		return e
	}
	switch l := c.resolve(addr, nil); {
	case l == nil:
		c.config.Drops.Count(dropLookups)
	case len(l.frames) == maxHeldFrames || c.heldBytes+len(frame) > maxHeldBytes:
		c.config.Drops.Count(dropHoldFull)
	default:
		l.frames, c.heldBytes = append(l.frames, bytes.Clone(frame)), c.heldBytes+len(frame)
	}
	return nil
}

// resolve returns the look-up for an address, started now if need be, or nil if
// there is no room for one.
func (c *Cache) resolve(addr netip.Addr, refreshes *Entry) *lookup {
	l := c.pending[addr]
	if l != nil || len(c.pending) >= maxLookups || c.ctx.Err() != nil {
		return l
	}
	l = &lookup{refreshes: refreshes}
	c.pending[addr] = l
	c.lookups.Go(func() {
		answer, err := c.config.System.Resolve(c.ctx, wire.HostEID(c.config.Instance, addr))
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.pending, addr)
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
	switch old := l.refreshes; {
	case unsure && old != nil && old.Record.TTL > 0 && c.holds(old):
		block, rec, life = old.Block, old.Record, retryLife
	case err != nil || !block.Covers(host):
		block, rec, life = host, wire.Record{EID: host, Action: wire.SendMapRequest}, briefLife
	case l.outdates(block):
		block, life = host, briefLife
	}
	e := newEntry(block, rec, c.config.Underlay)
	// Before the entry can be found, so that no later packet overtakes these.
	if len(l.frames) > 0 {
		for _, frame := range l.frames {
			c.heldBytes -= len(frame)
		}
		c.config.Release(e, l.frames)
	}
	c.insert(e, addr, life)
}
