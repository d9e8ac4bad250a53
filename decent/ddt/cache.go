package ddt

import (
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// The bounds on what a tree can make a resolver hold. A full cache starts afresh.
const (
	maxCached = 100_000
	maxKeys   = 4096
)

// An entry is a referral that has been checked. The root's has no prefix.
type entry struct {
	prefix wire.EID
	action wire.ReferralAction
	nodes  []Node
	from   netip.Addr
	got    time.Time
	life   time.Duration
}

func (e entry) isRoot() bool { return e.prefix.Kind() == wire.KindNone }

func (e entry) negative() bool {
	return e.action == wire.MSNotRegistered || e.action == wire.DelegationHole
}

// denial returns the negative Map-Reply for a negative entry.
func (e entry) denial() decent.Answer {
	return decent.Answer{Record: wire.Record{EID: e.prefix, TTL: ttls[e.action], Action: wire.NativelyForward}, Server: e.from}
}

func (e entry) step() decent.Step {
	step := decent.Step{Server: e.from, Action: e.action.String(), Prefix: e.prefix}
	for _, n := range e.nodes {
		step.Addrs = append(step.Addrs, n.Addr)
	}
	return step
}

// A cache is the referral cache, with the keys that their owners have revoked.
type cache struct {
	mu              sync.Mutex
	entries         store.Table[entry]
	relied, revoked map[PublicKey]bool
}

// find returns the longest match that is still alive. "Not registered" lives no
// longer than patience.
func (c *cache) find(eid wire.EID, patience time.Duration) (entry, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries.Covering(eid) {
		if age := time.Since(e.got); age < e.life && (e.action != wire.MSNotRegistered || age < patience) {
			return e, true
		}
	}
	return entry{}, false
}

func (c *cache) add(e entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries.Len() >= maxCached {
		c.entries = store.Table[entry]{}
	}
	c.entries.Set(e.prefix, e)
}

// forget removes every entry that leads to an EID.
func (c *cache) forget(eid wire.EID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e, found := c.entries.Match(eid); found; e, found = c.entries.Match(eid) {
		c.entries.Delete(e.prefix)
	}
}

// rely notes that referrals are about to be checked with these keys.
func (c *cache) rely(keys []PublicKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.relied) >= maxKeys {
		clear(c.relied)
	}
	for _, key := range keys {
		c.relied[key] = true
	}
}

// revoke bars a key in use if it has itself signed the revocation (RFC 8111 §10.2.1),
// and forgets all that it may have vouched for.
func (c *cache) revoke(key PublicKey, revocation wire.Referral) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.relied[key] || c.revoked[key] || len(c.revoked) >= maxKeys {
		return
	}
	if _, err := verify(revocation, []PublicKey{key}, func(PublicKey) bool { return false }); err == nil {
		c.revoked[key], c.entries = true, store.Table[entry]{}
	}
}

func (c *cache) isRevoked(key PublicKey) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.revoked[key]
}
