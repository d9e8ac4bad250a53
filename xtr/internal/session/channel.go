package session

import (
	"crypto/ecdh"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"
	"weak"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// The bounds on what waits for a key.
	maxHeldPackets = 256 // for one node
	maxHeldBytes   = 4 << 20
	maxAddrs       = 16

	// After quietLimit without a sign of the other node, a new use of a session waits
	// up to doubtTime for word that it still has the keys.
	quietLimit = 30 * time.Second
	doubtTime  = 250 * time.Millisecond
)

// A Peer is whom a mapping leads to.
type Peer struct {
	Domain *trust.Domain
	// ID is set if the mapping is signed; otherwise it is whoever has Addr.
	ID   wire.XTRID
	Addr netip.Addr
}

// Is reports whether a session is with this peer.
func (p Peer) Is(s *Session) bool {
	return s.Domain == p.Domain && (s.ID == p.ID || p.ID == wire.XTRID{} && s.IsAt(p.Addr))
}

func (p Peer) key() Peer {
	if p.ID != (wire.XTRID{}) {
		p.Addr = netip.Addr{}
	}
	return p
}

// A Channel is the session in use with one peer, whichever that is at the moment.
type Channel struct {
	table   *Table
	peer    Peer
	current atomic.Pointer[Session]

	// The rest is guarded by the table's lock.
	latest    *Session // which is current, unless it is doubted or packets are being released
	wanted    bool     // something has asked for it
	doubted   bool
	releasing bool
	addrs     []netip.Addr
	eid       wire.EID // one that the peer should have, if a mapping has led here
	exchange  *exchange
	untaken   *ecdh.PrivateKey // offered, but the peer kept the old keys; it serves for the next offer
	held      []heldPacket
}

type heldPacket struct {
	size int
	send func(*Session)
}

// Channel returns the one to a peer that has an EID.
func (t *Table) Channel(peer Peer, eid wire.EID) *Channel {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.channel(peer)
	if c.wanted = true; eid != (wire.EID{}) {
		c.eid = eid
	}
	if c.reach(peer.Addr); c.latest != nil && time.Since(c.latest.peer.lastHeard) > quietLimit && !c.latest.peer.heard.Load() {
		c.doubt()
	}
	return c
}

func (t *Table) channel(peer Peer) *Channel {
	key := peer.key()
	c := t.channels[key].Value()
	if c == nil {
		c = &Channel{table: t, peer: key}
		t.channels[key] = weak.Make(c)
		runtime.AddCleanup(c, func(key Peer) {
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.channels[key].Value() == nil {
				delete(t.channels, key)
			}
		}, key)
	}
	return c
}

func (c *Channel) reach(addr netip.Addr) {
	if !slices.Contains(c.addrs, addr) {
		c.addrs = append(c.addrs[max(len(c.addrs)-maxAddrs+1, 0):], addr)
	}
}

// Session returns the one to send under, or nil. It takes no lock.
func (c *Channel) Session() *Session { return c.current.Load() }

// Latest is [Channel.Session], even while that is in doubt.
func (c *Channel) Latest() *Session {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	return c.latest
}

// Hold calls send once there is a session, in order with other held packets. If there
// is one already it returns that, and does not.
func (c *Channel) Hold(size int, send func(*Session)) *Session {
	t := c.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := c.current.Load(); s != nil {
		return s
	}
	if len(c.held) == maxHeldPackets || t.heldBytes+size > maxHeldBytes || !c.releasing && !t.begin(c) {
		t.drops.Count(dropHoldFull)
		return nil
	}
	if c.held, t.heldBytes = append(c.held, heldPacket{size, send}), t.heldBytes+size; c.doubted && len(c.held) == 1 {
		t.after(doubtTime, func() { c.use(c.latest) })
	}
	return nil
}

// HoldFor is [Channel.Hold] for a packet that is better lost than later than limit.
func (c *Channel) HoldFor(limit time.Duration, size int, send func(*Session)) *Session {
	came := time.Now()
	return c.Hold(size, func(s *Session) {
		if time.Since(came) > limit {
			c.table.drops.Count(dropNoKey)
			return
		}
		send(s)
	})
}

// Doubt says that the peer may have restarted. The next packet first asks it, since
// it would otherwise be lost.
func (c *Channel) Doubt() {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.doubt()
}

func (c *Channel) doubt() {
	if c.latest != nil && c.current.Swap(nil) != nil {
		c.doubted = true
	}
}

// use makes a session the channel's, or none if it is nil.
func (c *Channel) use(s *Session) {
	if s != nil && !slices.Contains(s.channels, c) {
		s.channels = append(s.channels, c)
	}
	switch c.latest, c.doubted = s, false; {
	case s == nil || len(c.held) == 0 && !c.releasing:
		c.current.Store(s)
	case !c.releasing:
		c.releasing = true
		c.table.workers.Go(c.release)
	}
}

// release sends what is held before any later packet can go, but without the lock.
func (c *Channel) release() {
	t := c.table
	t.mu.Lock()
	defer t.mu.Unlock()
	for c.latest != nil && len(c.held) > 0 {
		s, held := c.latest, c.take()
		t.mu.Unlock()
		for _, each := range held {
			each.send(s)
		}
		t.mu.Lock()
	}
	c.releasing = false
	c.current.Store(c.latest)
}

func (c *Channel) take() (held []heldPacket) {
	held, c.held = c.held, nil
	for _, each := range held {
		c.table.heldBytes -= each.size
	}
	return held
}
