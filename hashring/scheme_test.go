package hashring

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var eid = wire.MustParseEID

func TestTheHashStringsOfRFC9962(t *testing.T) {
	plain, masked := Scheme{}, Scheme{Mask: 8}
	ranges := Scheme{LookupLengths: map[wire.EID]int{eid("240.11.0.0/16"): 24, eid("240.12.0.0/16"): 30, eid("240.13.0.0/16"): 25, eid("240.13.9.0/24"): 28}}
	for _, c := range []struct {
		scheme    Scheme
		eid, want string
	}{
		// §5.1
		{plain, "[11]1.1.1.1", "[11]1.1.1.1/32"},
		{masked, "240.0.1.0/24", "[0]240.0"},
		{masked, "240.0.1.1/32", "[0]240.0"},
		{Scheme{Mask: 12}, "(2.2.2.2, 233.252.1.1)", "[0]233.252.1.1"},
		{plain, "(*, 233.252.1.1/32)", "[0]233.252.1.1"},
		// §5.2
		{ranges, "240.11.1.1", "[0]240.11.1.0/24"},
		{ranges, "240.12.2.5", "[0]240.12.2.4/30"},
		{ranges, "240.13.3.7", "[0]240.13.3.0/25"},
		{ranges, "240.14.1.1", "[0]240.14.1.1/32"},
		{ranges, "240.13.9.77", "[0]240.13.9.64/28"},
		{ranges, "[1]240.11.1.1", "[1]240.11.1.1/32"},
		// §5.3
		{plain, "[1000]00FD:0::2222", "[1000]fd::2222/128"},
		// What the RFC leaves open.
		{plain, "[1000]'n1'", "[1000]'n1'"},
		{plain, "[5]02:00:00:00:00:01", "[5]0200-0000-0001/48"},
		{Scheme{Mask: 14, LookupLengths: ranges.LookupLengths}, "240.12.2.5", "[0]240.12.2.4/"},
		{Scheme{Hash: LispersNet}, "(2.2.2.2, 233.252.1.1)", "[0]233.252.1.1/32"},
	} {
		if got := c.scheme.HashString(eid(c.eid)); got != c.want {
			t.Errorf("%s under %+v: got %s, want %s", c.eid, c.scheme, got, c.want)
		}
	}
}

// The values were computed with Python's hashlib and its big integers.
func TestTheIndexIsTheWholeDigestModuloTheModulus(t *testing.T) {
	for text, want := range map[string][3]int{"[1000]fd::2222": {0, 4, 144}, "[11]1.1.1.1": {0, 1, 840}, "233.252.1.1": {2, 0, 890}} {
		for i, modulus := range []int{4, 7, 1000} {
			if got := (Scheme{Modulus: modulus}).Index(eid(text)); got != want[i] {
				t.Errorf("%s modulo %d: got %d, want %d", text, modulus, got, want[i])
			}
		}
	}
	if got := Name(3, "map-server.lispers.net."); got != "3.map-server.lispers.net" {
		t.Errorf("got the name %s", got)
	}
}

func TestAPrefixIsRegisteredAtNoMoreIndexesThanItNeeds(t *testing.T) {
	const modulus = 50_000
	for _, c := range []struct {
		scheme Scheme
		eid    string
		want   int
	}{
		{Scheme{}, "10.0.0.1", 1},
		{Scheme{}, "10.0.0.0/30", 5}, // its own string too
		{Scheme{Mask: 8}, "240.0.1.0/24", 1},
		{Scheme{Mask: 11}, "2001:db8::/32", 1},
		{Scheme{Mask: 7}, "10.0.0.0/8", 10}, // "[0]10.0" to "[0]10.9", of which the first is its own
		{Scheme{LookupLengths: map[wire.EID]int{eid("10.0.0.0/8"): 24}}, "10.1.4.0/22", 4},
		{Scheme{}, "10.0.0.0/19", modulus},
		{Scheme{}, "::/0", modulus},
	} {
		c.scheme.Modulus = modulus
		if got := len(c.scheme.Indexes(eid(c.eid))); got != c.want {
			t.Errorf("%s under %+v: got %d indexes, want %d", c.eid, c.scheme, got, c.want)
		}
	}
}

// drawAddr favours bytes at which the text of an address changes its shape.
func drawAddr(t *rapid.T, inside netip.Prefix) netip.Addr {
	b := inside.Addr().AsSlice()
	for i := range b {
		free := byte(0xff >> min(max(inside.Bits()-8*i, 0), 8))
		b[i] |= free & rapid.OneOf(rapid.Just(byte(0)), rapid.Just(byte(0)), rapid.SampledFrom([]byte{1, 9, 10, 15, 16, 99, 100, 255}), rapid.Byte()).Draw(t, "byte")
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

func drawScheme(t *rapid.T) (Scheme, netip.Addr) {
	addr := drawAddr(t, netip.MustParsePrefix(rapid.SampledFrom([]string{"0.0.0.0/0", "::/0", "2001::/16", "fd00::/48"}).Draw(t, "space")))
	s := Scheme{Modulus: rapid.IntRange(1, 40).Draw(t, "modulus"), Mask: rapid.IntRange(0, 30).Draw(t, "mask"), LookupLengths: map[wire.EID]int{}}
	length := rapid.IntRange(0, addr.BitLen())
	for range rapid.IntRange(0, 3).Draw(t, "ranges") {
		near := drawAddr(t, netip.PrefixFrom(addr, length.Draw(t, "near")).Masked())
		s.LookupLengths[wire.PrefixEID(0, netip.PrefixFrom(near, length.Draw(t, "range")))] = length.Draw(t, "length")
	}
	return s, addr
}

func TestALookupNeverMissesARegisteredPrefix(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, addr := drawScheme(t)
		prefix := netip.PrefixFrom(addr, rapid.IntRange(0, addr.BitLen()).Draw(t, "bits")).Masked()
		indexes := s.Indexes(wire.PrefixEID(0, prefix))
		for range 30 {
			if host := wire.HostEID(0, drawAddr(t, prefix)); !slices.Contains(indexes, s.LookupIndex(host)) {
				t.Fatalf("%v is at %v, but %v is looked up at %d", prefix, indexes, host, s.LookupIndex(host))
			}
		}
	})
}

func TestAllAddressesInAScopeShareAnIndex(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, addr := drawScheme(t)
		host := wire.HostEID(0, addr)
		scope := netip.PrefixFrom(addr, s.Scope(host)).Masked()
		for range 30 {
			if other := wire.HostEID(0, drawAddr(t, scope)); s.Index(other) != s.Index(host) {
				t.Fatalf("%v holds both %s and %s", scope, s.HashString(host), s.HashString(other))
			}
		}
	})
}

// "2001:db8::" and "2001:db8::ffff:ffff:ffff:ffff" start alike, but
// "2001:db8:0:0:1::" lies between them.
func TestAScopeAllowsForWhereTheZerosAreCompressed(t *testing.T) {
	s, host := Scheme{Modulus: 1000, Mask: 13}, eid("2001:db8::1")
	if scope := around(host, s.Scope(host)); scope.Covers(eid("2001:db8:0:0:1::")) {
		t.Errorf("the scope is %v", scope)
	}
}

func TestScopesAreAsWideAsTheSettingsAllow(t *testing.T) {
	for _, c := range []struct {
		scheme Scheme
		eid    string
		want   int
	}{
		{Scheme{Modulus: 1}, "10.1.2.3", 0},
		{Scheme{Modulus: 4}, "10.1.2.3", 32},
		{Scheme{Modulus: 4, Mask: 8}, "240.0.1.1", 16},
		{Scheme{Modulus: 4, Mask: 11}, "2001:db8::1", 32},
		{Scheme{Modulus: 4, LookupLengths: map[wire.EID]int{eid("240.11.0.0/16"): 24}}, "240.11.1.1", 24},
	} {
		if got := c.scheme.Scope(eid(c.eid)); got != c.want {
			t.Errorf("%s under %+v: got /%d, want /%d", c.eid, c.scheme, got, c.want)
		}
	}
}

func servers(n int) []netip.Addr {
	all := make([]netip.Addr, n)
	for i := range all {
		all[i] = netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)})
	}
	return all
}

// Nodes of different releases must make the same zone. Computed with Python.
func TestAssignmentsNeverChange(t *testing.T) {
	for index, want := range []string{"[192.0.2.3 192.0.2.1]", "[192.0.2.2 192.0.2.3]", "[192.0.2.3 192.0.2.2]", "[192.0.2.3 192.0.2.1]"} {
		if got := fmt.Sprint(Assign(index, servers(3), 2)); got != want {
			t.Errorf("index %d: got %s, want %s", index, got, want)
		}
	}
}

func TestAddingAServerMovesOnlyItsShare(t *testing.T) {
	const indexes, replicas = 1000, 2
	before, after, moved := servers(9), servers(10), 0
	newcomer := after[9]
	slices.Reverse(after)
	for index := range indexes {
		old := Assign(index, before, replicas)
		for _, server := range Assign(index, after, replicas) {
			if server == newcomer {
				moved++
			} else if !slices.Contains(old, server) {
				t.Fatalf("index %d moved to %v, which is not new", index, server)
			}
		}
	}
	if fair := indexes * replicas / 10; moved < fair*8/10 || moved > fair*12/10 {
		t.Errorf("the new server took %d places; its share is %d", moved, fair)
	}
}
