package mapcache

import (
	"container/list"
	"iter"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// Underlay is where a cache gets its paths and keys.
type Underlay interface {
	// Plan returns a record as this node should follow it, and all the routers that it names.
	Plan(block wire.EID, rec wire.Record) (wire.Record, Hops)
	// To returns the ways to a router that has an EID, the best first.
	To(hop Hop, eid wire.EID) []Way
	IsLocal(addr netip.Addr) bool
}

// A Way is a path, with the keys for its far end unless that takes cleartext.
type Way struct {
	*paths.Path
	Channel *session.Channel
}

// An Entry says where packets for a block of addresses go. Its mapping never
// changes; a newer entry takes its place.
type Entry struct {
	Block   wire.EID
	Record  wire.Record // the answer that it was made from
	Hops    Hops        // who may send from the block
	Expires time.Time

	targets []target
	used    atomic.Bool
	// barred has a bit for each locator that its site says is down (RFC 9300 §10).
	barred atomic.Uint32

	// The rest is guarded by the cache's lock.
	host      netip.Addr // by which to refresh it
	timer     *time.Timer
	place     *list.Element // in the order of eviction
	inserted  time.Time
	seenInUse time.Time
	solicited time.Time
	deferred  bool // an SMR came too soon after that
	overdue   bool // its refresh has failed
}

// A target is one router to which this node can send: a locator, or an entry of a
// replication list.
type target struct {
	priority, weight, ordinal uint8
	paths                     []Way // the best first
}

// NewEntry keeps the locators that this node can send to.
func NewEntry(block wire.EID, rec wire.Record, underlay Underlay) *Entry {
	e := &Entry{Block: block, Record: rec}
	rec, e.Hops = underlay.Plan(block, rec)
	var all []Way
	// A node that is itself on the way must not hand a packet to another such node,
	// which could hand it back.
	onTheWay := func(l wire.Locator) bool { return leadsThrough(l.Address, underlay) }
	involved := slices.ContainsFunc(rec.Locators, onTheWay)
	for ordinal, locator := range rec.Locators {
		list, replicated := wire.ReplicationList(locator.Address)
		if !replicated && (!locator.Reachable || locator.Priority == wire.Unusable || involved && !onTheWay(locator)) {
			continue
		}
		if !replicated {
			list = wire.RLE{{Address: nextHop(locator.Address, underlay)}}
		}
		for _, router := range list {
			t := target{locator.Priority, locator.Weight, uint8(ordinal), e.waysTo(router.Address, underlay)}
			if len(t.paths) > 0 {
				e.targets, all = append(e.targets, t), append(all, t.paths...)
			}
		}
	}
	for _, t := range e.targets {
		for _, p := range t.paths {
			if len(t.paths) > 1 || len(all) > 1 && !block.Prefix().Addr().IsMulticast() {
				p.Contest()
			}
		}
	}
	return e
}

// leadsThrough reports whether a locator is this node, or has it on its explicit path.
func leadsThrough(a wire.Address, underlay Underlay) bool {
	hops, _ := a.(wire.ExplicitPath)
	return slices.ContainsFunc(wire.IPs(a), underlay.IsLocal) ||
		slices.ContainsFunc(hops, func(hop wire.Hop) bool { return leadsThrough(hop.Address, underlay) })
}

// nextHop skips the part of an explicit path that leads up to this node.
func nextHop(a wire.Address, underlay Underlay) wire.Address {
	hops, _ := a.(wire.ExplicitPath)
	for i, hop := range slices.Backward(hops) {
		if slices.ContainsFunc(wire.IPs(hop.Address), underlay.IsLocal) {
			return hops[i+1:]
		}
	}
	return a
}

func (e *Entry) waysTo(router wire.Address, underlay Underlay) []Way {
	addrs := wire.IPs(router)
	if slices.ContainsFunc(addrs, underlay.IsLocal) {
		return nil
	}
	var all []Way
	for _, remote := range addrs {
		hop, usable := e.Hops.at(remote)
		if usable && !remote.IsUnspecified() && (!remote.IsMulticast() || hop.Clear && e.Block.Prefix().Addr().IsMulticast()) {
			all = append(all, underlay.To(hop, e.Block)...)
		}
	}
	return all
}

// working returns a target's best path that is up, or nil.
func (e *Entry) working(t *target) *Way {
	if e.barred.Load()>>t.ordinal&1 == 0 {
		for i := range t.paths {
			if t.paths[i].Up() {
				return &t.paths[i]
			}
		}
	}
	return nil
}

// Path returns the path for a flow, or nil if there is none: among the locators of
// the best priority that work, one by weight (RFC 9300 §9, §12). A flow moves only
// when its own locator fails, or a better one returns.
func (e *Entry) Path(flow uint64) *Way {
	best, bestWorking := uint8(wire.Unusable), uint8(wire.Unusable)
	for i := range e.targets {
		t := &e.targets[i]
		for _, p := range t.paths {
			p.Touch()
		}
		if best = min(best, t.priority); e.working(t) != nil {
			bestWorking = min(bestWorking, t.priority)
		}
	}
	if t := e.pick(flow, bestWorking, false); t != nil && bestWorking != wire.Unusable {
		if p := e.working(t); p != nil {
			return p
		}
		if t = e.pick(flow>>24, bestWorking, true); t != nil {
			return e.best(t)
		}
	}
	// If nothing answers probes, the far end may just not know them.
	if t := e.pick(flow, best, false); t != nil {
		return &t.paths[0]
	}
	return nil
}

func (e *Entry) best(t *target) *Way {
	if p := e.working(t); p != nil {
		return p
	}
	return &t.paths[0]
}

func (e *Entry) pick(flow uint64, priority uint8, onlyWorking bool) (chosen *target) {
	eligible := func(t *target) bool { return t.priority == priority && (!onlyWorking || e.working(t) != nil) }
	var total, count uint64
	for i := range e.targets {
		if t := &e.targets[i]; eligible(t) {
			chosen, total, count = t, total+uint64(t.weight), count+1
		}
	}
	if count <= 1 {
		return chosen
	}
	var extra uint64
	if total == 0 { // weights of 0 mean equal shares
		total, extra = count, 1
	}
	point := flow % total
	for i := range e.targets {
		if t := &e.targets[i]; eligible(t) {
			if point < uint64(t.weight)+extra {
				return t
			}
			point -= uint64(t.weight) + extra
		}
	}
	return chosen
}

// Copies yields one path to each router of a replication list.
func (e *Entry) Copies() iter.Seq[*Way] {
	return func(yield func(*Way) bool) {
		for i := range e.targets {
			for _, p := range e.targets[i].paths {
				p.Touch()
			}
			if !yield(e.best(&e.targets[i])) {
				return
			}
		}
	}
}

// doubt says that the routers may have restarted.
func (e *Entry) doubt() {
	for _, t := range e.targets {
		for _, way := range t.paths {
			if way.Channel != nil {
				way.Channel.Doubt()
			}
		}
	}
}

// SetLocatorStatus takes the site's Locator-Status-Bits, of which there are count.
func (e *Entry) SetLocatorStatus(bits uint32, count int) {
	if down := ^bits & uint32(1<<count-1); e.barred.Load() != down {
		e.barred.Store(down)
	}
}
