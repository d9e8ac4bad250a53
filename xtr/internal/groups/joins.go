// Package groups is overlay multicast without a multicast protocol (RFC 8378). A
// receiver's joins become registrations, and a sender replicates to whoever has one.
package groups

import (
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
)

// maxJoins bounds what a host's applications can make a node register.
const maxJoins = 4096

// Routable reports whether packets to a group may leave the link they were sent on.
func Routable(group netip.Addr) bool {
	return group.IsMulticast() && !group.IsLinkLocalMulticast() && !group.IsInterfaceLocalMulticast()
}

// A pair is a group and one source, or any if that is zero.
type pair struct{ source, group netip.Addr }

// Joins follows the IGMP and MLD reports of the one host behind a device. With no
// other host on that link, a leave needs no query, and takes effect at once.
type Joins struct {
	instance uint32
	changed  func(eid wire.EID, joined bool)

	mu     sync.Mutex
	joined atomic.Pointer[map[pair]bool] // replaced, never changed
}

// NewJoins returns an empty set, which calls changed as it changes.
func NewJoins(instance uint32, changed func(eid wire.EID, joined bool)) *Joins {
	j := &Joins{instance: instance, changed: changed}
	j.joined.Store(&map[pair]bool{})
	return j
}

// Successor returns a set with the same joins, since the host will not report them again.
func (j *Joins) Successor(changed func(eid wire.EID, joined bool)) *Joins {
	next := NewJoins(j.instance, changed)
	next.joined.Store(j.joined.Load())
	return next
}

// Wants reports whether the host has asked for a source's packets to a group.
func (j *Joins) Wants(source, group netip.Addr) bool {
	joined := *j.joined.Load()
	return joined[pair{group: group}] || joined[pair{source, group}]
}

// Report takes in an IGMP or MLD packet.
func (j *Joins) Report(p packet.IP) {
	j.mu.Lock()
	defer j.mu.Unlock()
	before := *j.joined.Load()
	after := maps.Clone(before)
	for m := range p.Memberships() {
		if Routable(m.Group) {
			apply(after, m)
		}
	}
	j.joined.Store(&after)
	for each := range after {
		if !before[each] {
			j.changed(j.eid(each), true)
		}
	}
	for each := range before {
		if !after[each] {
			j.changed(j.eid(each), false)
		}
	}
}

// Repeat calls changed for each join again.
func (j *Joins) Repeat() {
	j.mu.Lock()
	defer j.mu.Unlock()
	for each := range *j.joined.Load() {
		j.changed(j.eid(each), true)
	}
}

// apply takes "all but these sources" for "all"; the host filters the rest.
func apply(joined map[pair]bool, m packet.Membership) {
	all := pair{group: m.Group}
	if m.Change == packet.ToInclude || m.Change == packet.ToExclude || m.Change == packet.IsExclude {
		maps.DeleteFunc(joined, func(each pair, _ bool) bool { return each.group == m.Group })
	}
	if m.Change == packet.ToExclude || m.Change == packet.IsExclude {
		m.Change, m.Sources = packet.AllowSources, []netip.Addr{{}}
	}
	for _, source := range m.Sources {
		if m.Change == packet.BlockSources {
			delete(joined, pair{source, m.Group})
		} else if !joined[all] && len(joined) < maxJoins {
			joined[pair{source, m.Group}] = true
		}
	}
}

func (j *Joins) eid(p pair) wire.EID { return eidOf(j.instance, p.source, p.group) }

func eidOf(instance uint32, source, group netip.Addr) wire.EID {
	return wire.GroupEID(instance, netip.PrefixFrom(source, source.BitLen()), netip.PrefixFrom(group, group.BitLen()))
}
