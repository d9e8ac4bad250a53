package store

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestCoveringYieldsEveryWiderPrefixTheLongestFirst(t *testing.T) {
	prefixes := rapid.Custom(func(t *rapid.T) wire.EID {
		addr := netip.MustParseAddr(rapid.SampledFrom([]string{"10.0.0.1", "10.0.0.129", "10.9.0.1", "fd00::1", "fd00:1::1"}).Draw(t, "addr"))
		return wire.PrefixEID(rapid.Uint32Max(1).Draw(t, "instance"), netip.PrefixFrom(addr, rapid.IntRange(0, addr.BitLen()).Draw(t, "bits")))
	})
	rapid.Check(t, func(t *rapid.T) {
		var table Table[wire.EID]
		var got, want []wire.EID
		query := prefixes.Draw(t, "query")
		for _, e := range rapid.SliceOfNDistinct(prefixes, 0, 60, rapid.ID).Draw(t, "prefixes") {
			if table.Set(e, e); e.Covers(query) {
				want = append(want, e)
			}
		}
		slices.SortFunc(want, func(a, b wire.EID) int { return b.Bits() - a.Bits() })
		for key, value := range table.Covering(query) {
			if got = append(got, key); key != value {
				t.Fatalf("%v has the value of %v", key, value)
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

// A server does this twice for each record that is registered.
func TestCoveringAnIPPrefixAllocatesNothing(t *testing.T) {
	var table Table[int]
	table.Set(eid("10.0.0.0/8"), 1)
	table.Set(eid("10.1.0.0/20"), 2)
	host, sum := eid("10.1.0.1"), 0
	allocations := testing.AllocsPerRun(10, func() {
		sum = 0
		for _, value := range table.Covering(host) {
			sum += value
		}
	})
	if allocations != 0 || sum != 3 {
		t.Errorf("%v allocations, and the values add up to %d", allocations, sum)
	}
}
