package store

import (
	"iter"
	"net/netip"
	"slices"
	"sort"

	"github.com/gaissmai/bart"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Table maps EIDs of every kind to values, and finds them by longest match.
// The zero Table is empty. Readers may share it, but not with a writer.
type Table[V any] struct {
	prefixes map[uint32]*bart.Table[V] // IP EIDs, by instance-ID
	others   map[wire.EID]V
	shapes   []groupShape // of the groups ever set, most specific first
}

// A groupShape is the two mask lengths of a group. Few are ever in use, so a
// longest match tries each in turn.
type groupShape struct{ group, source int }

// Get returns the value set for exactly this EID.
func (t *Table[V]) Get(eid wire.EID) (value V, found bool) {
	if eid.Kind() != wire.KindIP {
		value, found = t.others[eid]
	} else if trie := t.prefixes[eid.Instance()]; trie != nil {
		value, found = trie.Get(eid.Prefix())
	}
	return value, found
}

// Set adds or replaces the value of an EID.
func (t *Table[V]) Set(eid wire.EID, value V) {
	if t.others == nil {
		t.prefixes, t.others = map[uint32]*bart.Table[V]{}, map[wire.EID]V{}
	}
	if eid.Kind() == wire.KindIP {
		if t.prefixes[eid.Instance()] == nil {
			t.prefixes[eid.Instance()] = new(bart.Table[V])
		}
		t.prefixes[eid.Instance()].Insert(eid.Prefix(), value)
		return
	}
	t.others[eid] = value
	if shape := (groupShape{eid.Bits(), eid.Source().Bits()}); eid.Kind() == wire.KindGroup && !slices.Contains(t.shapes, shape) {
		t.shapes = append(t.shapes, shape)
		slices.SortFunc(t.shapes, func(a, b groupShape) int { return (b.group-a.group)<<8 + b.source - a.source })
	}
}

// Delete removes exactly this EID.
func (t *Table[V]) Delete(eid wire.EID) {
	if eid.Kind() != wire.KindIP {
		delete(t.others, eid)
	} else if trie := t.prefixes[eid.Instance()]; trie != nil {
		if trie.Delete(eid.Prefix()); trie.Size() == 0 {
			delete(t.prefixes, eid.Instance())
		}
	}
}

// Len returns the number of EIDs.
func (t *Table[V]) Len() int {
	n := len(t.others)
	for _, trie := range t.prefixes {
		n += trie.Size()
	}
	return n
}

// Match returns the value of the most specific EID that covers eid.
func (t *Table[V]) Match(eid wire.EID) (value V, found bool) {
	if trie := t.prefixes[eid.Instance()]; trie != nil && eid.Kind() == wire.KindIP {
		return trie.LookupPrefix(eid.Prefix())
	}
	for _, value := range t.Covering(eid) {
		return value, true
	}
	return value, false
}

// Covering yields the EIDs that cover eid, itself included, most specific first.
func (t *Table[V]) Covering(eid wire.EID) iter.Seq2[wire.EID, V] {
	// One small closure, so that it is inlined and the caller's loop allocates nothing.
	return func(yield func(wire.EID, V) bool) { t.covering(eid, yield) }
}

func (t *Table[V]) covering(eid wire.EID, yield func(wire.EID, V) bool) {
	if eid.Kind() != wire.KindIP {
		for _, candidate := range t.wider(eid) {
			if value, found := t.others[candidate]; found && !yield(candidate, value) {
				return
			}
		}
		return
	}
	trie := t.prefixes[eid.Instance()]
	for p := eid.Prefix(); trie != nil && p.IsValid(); {
		match, value, found := trie.LookupPrefixLPM(p)
		if !found || !yield(wire.PrefixEID(eid.Instance(), match), value) {
			return
		}
		p = netip.PrefixFrom(match.Addr(), match.Bits()-1).Masked()
	}
}

// wider lists the keys under which something that covers eid could be.
func (t *Table[V]) wider(eid wire.EID) []wire.EID {
	var keys []wire.EID
	if eid.Kind() != wire.KindGroup {
		for more := true; more; eid, more = eid.Parent() {
			keys = append(keys, eid)
		}
		return keys
	}
	for _, shape := range t.shapes {
		if shape.group <= eid.Bits() && shape.source <= eid.Source().Bits() {
			source, group := netip.PrefixFrom(eid.Source().Addr(), shape.source), netip.PrefixFrom(eid.Prefix().Addr(), shape.group)
			keys = append(keys, wire.GroupEID(eid.Instance(), source, group))
		}
	}
	return keys
}

// Inside yields the EIDs that eid covers, itself included. For IP prefixes that
// is quick and in order; other kinds are found by trying each.
func (t *Table[V]) Inside(eid wire.EID) iter.Seq2[wire.EID, V] {
	if eid.Kind() == wire.KindIP {
		return t.subnets(eid)
	}
	return func(yield func(wire.EID, V) bool) {
		for other, value := range t.others {
			if eid.Covers(other) && !yield(other, value) {
				return
			}
		}
	}
}

func (t *Table[V]) subnets(from wire.EID) iter.Seq2[wire.EID, V] {
	return func(yield func(wire.EID, V) bool) {
		if trie := t.prefixes[from.Instance()]; trie != nil {
			trie.Subnets(from.Prefix())(func(p netip.Prefix, value V) bool {
				return yield(wire.PrefixEID(from.Instance(), p), value)
			})
		}
	}
}

// All yields every EID, in no particular order.
func (t *Table[V]) All() iter.Seq2[wire.EID, V] {
	return func(yield func(wire.EID, V) bool) {
		for instance, trie := range t.prefixes {
			for p, value := range trie.All() {
				if !yield(wire.PrefixEID(instance, p), value) {
					return
				}
			}
		}
		for eid, value := range t.others {
			if !yield(eid, value) {
				return
			}
		}
	}
}

// Hole returns the widest prefix around eid's first address that overlaps
// nothing in the table (RFC 9301 §8.4). That address must have no match. An EID
// that is not an IP prefix is its own hole.
func (t *Table[V]) Hole(eid wire.EID) wire.EID {
	if eid.Kind() != wire.KindIP {
		return eid
	}
	addr, trie := eid.Prefix().Addr(), t.prefixes[eid.Instance()]
	return Around(eid, sort.Search(addr.BitLen(), func(bits int) bool {
		return trie == nil || !trie.OverlapsPrefix(netip.PrefixFrom(addr, bits).Masked())
	}))
}

// Around returns the prefix of this length that holds the first address of an
// IP EID; that address itself if the length is more than it has.
func Around(eid wire.EID, bits int) wire.EID {
	addr := eid.Prefix().Addr()
	return wire.PrefixEID(eid.Instance(), netip.PrefixFrom(addr, min(bits, addr.BitLen())))
}

// FirstHost returns the first address of an IP EID, and any other EID as it is.
func FirstHost(eid wire.EID) wire.EID {
	if eid.Kind() != wire.KindIP {
		return eid
	}
	return Around(eid, 128)
}
