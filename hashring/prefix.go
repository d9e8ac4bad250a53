package hashring

import (
	"maps"
	"net/netip"
	"slices"
	"sort"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// MaxHashStrings is how many hash strings a prefix may have before it is
	// simply registered at every index.
	MaxHashStrings = 4096
	// maxBlocks bounds the work: a mask that ends inside a decimal number, or
	// near an IPv6 "::", gives one string to many separate blocks.
	maxBlocks = 16 * MaxHashStrings
)

// Indexes returns, in order, every index at which eid must be registered so that
// no look-up misses it: that of each address in it, and that of its own string.
func (s Scheme) Indexes(eid wire.EID) []int {
	eid = eid.AsGroup()
	indexes := map[int]bool{s.Index(eid): true}
	hashStrings := map[string]bool{}
	var todo []wire.EID
	if eid.Prefix().IsValid() {
		todo = append(todo, eid)
	}
	for blocks := 0; len(todo) > 0 && len(indexes) < s.Modulus; {
		block := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if !s.uniform(block) {
			todo = append(todo, halves(block)...)
			continue
		}
		text := s.HashString(around(block, block.Prefix().Addr().BitLen()))
		if !hashStrings[text] {
			hashStrings[text], indexes[s.indexOf(text)] = true, true
		}
		if blocks++; len(hashStrings) > MaxHashStrings || blocks > maxBlocks {
			for index := range s.Modulus {
				indexes[index] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(indexes))
}

// Scope returns the length of the widest prefix around the first address of an
// IP EID whose addresses all share its index. A server sees only its own indexes,
// so nothing that it says may be believed beyond that prefix.
func (s Scheme) Scope(eid wire.EID) int {
	if s.Modulus == 1 || eid.Kind() != wire.KindIP {
		return 0
	}
	return sort.Search(eid.Prefix().Addr().BitLen(), func(bits int) bool { return s.uniform(around(eid, bits)) })
}

// uniform reports whether all addresses in block are sure to have one hash string.
func (s Scheme) uniform(block wire.EID) bool {
	p := block.Prefix()
	if p.IsSingleIP() {
		return true
	}
	if block.Kind() == wire.KindGroup || p.Overlaps(multicast4) || p.Overlaps(multicast6) {
		return false
	}
	for within := range s.LookupLengths {
		if within != block && block.Covers(within) {
			return false
		}
	}
	length, found := s.lookupLength(block)
	if !found {
		length = p.Addr().BitLen()
	}
	if length <= p.Bits() {
		return true
	}
	return s.Mask > 0 && len(instanceText(block))+sharedText(p, length) >= s.Mask
}

var multicast4, multicast6 = netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("ff00::/8")

// halves splits a block in two.
func halves(block wire.EID) []wire.EID {
	p := block.Prefix()
	return []wire.EID{at(block, netip.PrefixFrom(lastAddr(p), p.Bits()+1)), around(block, p.Bits()+1)}
}

func lastAddr(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}
