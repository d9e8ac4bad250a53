package store

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var eid = wire.MustParseEID

func rloc(owner byte) wire.IP { return wire.IP{Addr: netip.AddrFrom4([4]byte{192, 0, 2, owner})} }

// claim maps an EID to the owner's RLOC.
func claim(text string, owner byte) Registration {
	return Registration{Owner: Owner{XTR: wire.XTRID{owner}}, Proxy: true, Record: wire.Record{
		EID: eid(text), TTL: 10, Locators: []wire.Locator{{Address: rloc(owner)}},
	}}
}

func newStore(t interface{ Cleanup(func()) }, texts ...string) *Store {
	s := new(Store)
	t.Cleanup(s.Close)
	for _, text := range texts {
		s.Put(claim(text, 1), time.Hour)
	}
	return s
}

func describe(r Result) string {
	var eids []wire.EID
	for _, m := range r.Mappings {
		eids = append(eids, m.Record.EID)
	}
	return fmt.Sprint(r.Block, eids)
}

func wantRLOCs(t *testing.T, s *Store, text, want string) {
	t.Helper()
	if m, _ := s.Get(eid(text)); fmt.Sprint(m.Record.RLOCs()) != want {
		t.Errorf("%s maps to %v, want %s", text, m.Record.RLOCs(), want)
	}
}

func TestLookupsOfEveryKind(t *testing.T) {
	s := newStore(t, "2001:db8::/32", "2001:db8:1::/48", "2001:db8:1:1::/64", "2001:db8:1:2::/64",
		"10.1.0.0/24", "[7]10.2.0.0/24", "'ietf'", "233.252.1.1", "(10.1.0.0/24,233.252.1.1)", "02:00:00:00:00:01")
	for query, want := range map[string]string{
		// The two examples of RFC 9301 §5.5.
		"2001:db8:1:1::1": "2001:db8:1:1::/64 [2001:db8:1:1::/64]",
		"2001:db8:1:5::5": "2001:db8:1::/48 [2001:db8:1::/48 2001:db8:1:1::/64 2001:db8:1:2::/64]",
		// That of RFC 9735 §4, and that of RFC 9962 §5.1.
		"'ietf.lisp'":           "'ietf' ['ietf']",
		"(2.2.2.2,233.252.1.1)": "(*,233.252.1.1/32) [(*,233.252.1.1/32)]",

		"(10.1.0.9,233.252.1.1)": "(10.1.0.0/24,233.252.1.1/32) [(10.1.0.0/24,233.252.1.1/32)]",
		"'ietfx'":                "'ietfx' []",
		"02:00:00:00:00:01":      "0200-0000-0001/48 [0200-0000-0001/48]",
		"10.2.0.1":               "10.2.0.0/15 []",
		"[7]10.2.0.1":            "[7]10.2.0.0/24 [[7]10.2.0.0/24]",
		"[8]10.2.0.1":            "[8]0.0.0.0/0 []",
		"10.0.0.0/8":             "10.0.0.0/16 []",
	} {
		if got := describe(s.Lookup(Query{EID: eid(query), MaxBytes: 1000})); got != want {
			t.Errorf("%s: got %s, want %s", query, got, want)
		}
	}
}

func TestEveryAddressInAResultsBlockGetsItsLongestMatch(t *testing.T) {
	host := func(last int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(last)}) }
	prefixes := rapid.Custom(func(t *rapid.T) wire.EID {
		return wire.PrefixEID(0, netip.PrefixFrom(host(rapid.IntRange(0, 255).Draw(t, "host")), rapid.IntRange(24, 32).Draw(t, "bits")))
	})
	longest := func(all []wire.EID, addr netip.Addr) (best wire.EID) {
		for _, e := range all {
			if e.Prefix().Contains(addr) && e.Bits() >= best.Bits() {
				best = e
			}
		}
		return best
	}
	rapid.Check(t, func(t *rapid.T) {
		s, all := newStore(t), rapid.SliceOfN(prefixes, 0, 20).Draw(t, "prefixes")
		for _, e := range all {
			reg := claim(e.String(), 1)
			reg.Proxy = rapid.IntRange(0, 5).Draw(t, "forwarded") < 5
			s.Put(reg, time.Hour)
		}
		q := Query{prefixes.Draw(t, "query"), rapid.IntRange(0, 32).Draw(t, "minBits"), rapid.IntRange(0, 200).Draw(t, "room")}
		result := s.Lookup(q)
		var answered []wire.EID
		for _, m := range result.Mappings {
			answered = append(answered, m.Record.EID)
		}
		if !result.Block.Covers(FirstHost(q.EID)) || result.Block.Bits() < q.MinBits {
			t.Fatalf("the block is %v", result.Block)
		}
		for last := range 256 {
			if addr := host(last); result.Block.Prefix().Contains(addr) && longest(answered, addr) != longest(all, addr) {
				t.Fatalf("%s maps %v to %v, and not to %v", describe(result), addr, longest(answered, addr), longest(all, addr))
			}
		}
	})
}

func TestTheLatestChangeWinsAndARenewalIsNoChange(t *testing.T) {
	s := newStore(t, "10.0.0.1")
	s.Put(claim("10.0.0.1", 2), time.Hour)
	s.Put(claim("10.0.0.1", 1), time.Hour)
	wantRLOCs(t, s, "10.0.0.1", "[192.0.2.2]")
	s.Withdraw(eid("10.0.0.1"), Owner{XTR: wire.XTRID{2}}, 0)
	wantRLOCs(t, s, "10.0.0.1", "[192.0.2.1]")
}

func TestMergedRegistrationsAddUpInOrderWithoutDuplicates(t *testing.T) {
	s := newStore(t)
	for _, owner := range []byte{3, 1, 2} {
		subnet, group := claim("10.0.0.0/24", owner), claim("233.252.1.1", owner)
		group.Record.Locators[0].Address = wire.AFIList{nil, wire.RLE{{Address: rloc(owner)}, {Address: rloc(9)}}}
		subnet.Merge, group.Merge = true, true
		s.Put(subnet, time.Hour)
		s.Put(group, time.Hour)
	}
	wantRLOCs(t, s, "10.0.0.0/24", "[192.0.2.1 192.0.2.2 192.0.2.3]")
	s.Withdraw(eid("233.252.1.1"), Owner{XTR: wire.XTRID{1}}, 0)
	wantRLOCs(t, s, "233.252.1.1", "[192.0.2.2 192.0.2.3 192.0.2.9]")
	if m, _ := s.Get(eid("233.252.1.1")); len(m.Record.Locators) != 1 {
		t.Errorf("the replication list is in %d locators", len(m.Record.Locators))
	}
}

func TestAnOlderNonceChangesNothing(t *testing.T) {
	s, newer, older := newStore(t), claim("10.0.0.1", 1), claim("10.0.0.1", 2)
	newer.Nonce, older.Nonce, older.Owner = 10, 9, newer.Owner
	s.Put(newer, time.Hour)
	s.Put(older, time.Hour)
	s.Withdraw(newer.Record.EID, newer.Owner, 9)
	wantRLOCs(t, s, "10.0.0.1", "[192.0.2.1]")
}

func TestRegistrationsExpireUnlessRenewedAndWatchersSeeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := newStore(t), time.Now()
		var seen []string
		stop := s.Watch(func(c Change) { seen = append(seen, fmt.Sprint(time.Since(start), c.Record.EID, c.Removed, c.Expired)) })
		s.Put(claim("10.0.0.1", 1), 3*time.Minute)
		s.Put(claim("10.0.0.2", 1), 4*time.Minute)
		time.Sleep(2 * time.Minute)
		s.Put(claim("10.0.0.1", 1), 3*time.Minute)
		time.Sleep(time.Hour)
		stop()
		s.Put(claim("10.0.0.3", 1), time.Minute)
		want := []string{"0s 10.0.0.1/32 false false", "0s 10.0.0.2/32 false false", "4m0s 10.0.0.2/32 true true", "5m0s 10.0.0.1/32 true true"}
		if !slices.Equal(seen, want) || s.Len() != 1 {
			t.Errorf("saw %q, and %d mappings are left", seen, s.Len())
		}
	})
}

func TestOwnersThatDisagreeOnTheMapVersionMergeToNone(t *testing.T) {
	s := newStore(t)
	for owner, step := range []struct{ version, want uint16 }{{5, 5}, {5, 5}, {6, 0}} {
		reg := claim("10.0.0.0/24", byte(owner))
		reg.Merge, reg.Record.Version = true, step.version
		s.Put(reg, time.Hour)
		if m, _ := s.Get(reg.Record.EID); m.Record.Version != step.want {
			t.Errorf("with %d owners, the version is %d", owner+1, m.Record.Version)
		}
	}
}

func TestAWithdrawalUncoversOnlyTheClaimsOfTheLiving(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const host, dead, renewing, lasting, winner = "10.0.0.1", 1, 2, 3, 4
		s := newStore(t)
		s.Put(claim(host, dead), time.Minute)
		s.Put(claim(host, renewing), time.Minute)
		s.Put(claim(host, lasting), time.Hour)
		s.Put(claim(host, winner), time.Minute)
		s.Put(claim(host, renewing), time.Minute)
		s.Withdraw(eid(host), claim(host, winner).Owner, 0)
		var left []byte
		for _, reg := range s.Registrations(eid(host)) {
			left = append(left, reg.Owner.XTR[0])
		}
		if slices.Sort(left); !slices.Equal(left, []byte{renewing, lasting}) {
			t.Errorf("the claims of %v are left", left)
		}
	})
}
