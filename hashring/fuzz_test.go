package hashring

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A hash string names its EID, and every address in a prefix is asked for where the
// prefix is registered, whatever part of the text the mask leaves.
func FuzzHashString(f *testing.F) {
	for _, text := range []string{"[1000]fd::2222/128", "[7]2001:db8:0:100::/56", "10.77.8.0/22", "(*,233.252.1.0/24)", "'ietf.lisp'", "0200-0000-0001/48"} {
		f.Add(Scheme{}.HashString(wire.MustParseEID(text)), uint8(12), uint8(0), []byte{0xff, 1, 2, 3})
	}
	f.Fuzz(func(t *testing.T, text string, mask, lookupLength uint8, hostBits []byte) {
		eid, err := wire.ParseEID(text)
		if err != nil {
			return
		}
		whole := Scheme{}.HashString(eid)
		if read, err := wire.ParseEID(whole); eid.AsGroup().Kind() != wire.KindGroup && (err != nil || read != eid) {
			t.Fatalf("the hash string of %v is %q: %v", eid, whole, err)
		}
		s := Scheme{Modulus: 61, Mask: int(mask)}
		if masked := s.HashString(eid); !strings.HasPrefix(whole, masked) {
			t.Fatalf("%q is masked to %q", whole, masked)
		}
		p := eid.Prefix()
		if !p.IsValid() {
			return
		}
		if lookupLength > 0 && eid.Kind() == wire.KindIP {
			s.LookupLengths = map[wire.EID]int{around(eid, p.Bits()/2): int(lookupLength) % (p.Addr().BitLen() + 1)}
		}
		inside := at(eid, hostIn(p, hostBits))
		if indexes := s.Indexes(eid); !slices.Contains(indexes, s.LookupIndex(inside)) {
			t.Fatalf("%+v: %v is at %v, and %v is asked for at %d", s, eid, indexes, inside, s.LookupIndex(inside))
		}
		if eid.Kind() != wire.KindIP {
			return
		}
		scope := around(eid, s.Scope(eid))
		if other := at(eid, hostIn(scope.Prefix(), hostBits)); s.LookupIndex(other) != s.LookupIndex(eid) {
			t.Fatalf("%+v: %v is in the scope %v, and has another index", s, other, scope)
		}
	})
}

// hostIn returns the address of p that ends in these bytes, as far as p allows.
func hostIn(p netip.Prefix, ending []byte) netip.Prefix {
	b, last := p.Addr().AsSlice(), lastAddr(p).AsSlice()
	for i := 1; i <= min(len(b), len(ending)); i++ {
		b[len(b)-i] |= last[len(b)-i] & ending[len(ending)-i]
	}
	addr, _ := netip.AddrFromSlice(b)
	return netip.PrefixFrom(addr, addr.BitLen())
}
