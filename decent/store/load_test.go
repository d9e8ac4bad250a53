package store

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func hostOf(owner Owner, n int) Registration {
	return Registration{Record: wire.Record{EID: wire.MustParseEID(fmt.Sprint("10.0.0.", n)), TTL: 1}, Owner: owner}
}

func TestALimitHoldsForEachSiteAndForAllAndExpiryMakesRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Store
		defer s.Close()
		want := func(reg Registration, want error) {
			t.Helper()
			if err := s.PutWithin(reg, time.Minute, 4); !errors.Is(err, want) {
				t.Fatalf("%v of %v: got %v, want %v", reg.Record.EID, reg.Owner, err, want)
			}
		}
		router := func(id byte) Owner { return Owner{Site: "branch", XTR: wire.XTRID{id}} }
		member, late := Owner{XTR: wire.XTRID{8}}, Owner{XTR: wire.XTRID{9}}
		want(hostOf(router(1), 1), nil)
		want(hostOf(router(2), 2), nil)
		want(hostOf(router(3), 3), ErrShare)
		want(hostOf(member, 4), nil)
		want(hostOf(member, 5), nil)
		want(hostOf(late, 6), ErrFull)

		changed := hostOf(member, 4)
		changed.Record.TTL++
		want(changed, nil)
		changed.Record.Locators = []wire.Locator{{Address: wire.Name(strings.Repeat("x", 300))}}
		want(changed, ErrShare)

		time.Sleep(2 * time.Minute)
		want(changed, nil)
		want(hostOf(member, 5), ErrShare)
		want(hostOf(late, 6), nil)
	})
}

func claimBy(n int) Registration {
	reg := hostOf(Owner{XTR: wire.XTRID{byte(n >> 8), byte(n)}}, 1)
	reg.Merge, reg.Record.Locators = true, []wire.Locator{{Address: wire.IP{Addr: netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)})}}}
	return reg
}

func TestClaimsToOneEIDAreBoundedAndSoAreItsLocators(t *testing.T) {
	if testing.Short() {
		t.Skip("each claim walks all before it")
	}
	var s Store
	defer s.Close()
	put := func(n int) error { return s.PutWithin(claimBy(n), time.Hour, 4*maxClaims) }
	for n := range maxClaims {
		if err := put(n); err != nil {
			t.Fatalf("claim %d: %v", n, err)
		}
	}
	if extra, renewal := put(maxClaims), put(0); !errors.Is(extra, ErrCrowded) || renewal != nil {
		t.Errorf("one more gets %v, and a renewal %v", extra, renewal)
	}
	first := claimBy(0)
	if merged, _ := s.Get(first.Record.EID); len(merged.Record.Locators) != maxLocators {
		t.Errorf("%d locators", len(merged.Record.Locators))
	}
	s.Withdraw(first.Record.EID, first.Owner, 0)
	if err := put(maxClaims); err != nil {
		t.Errorf("after a withdrawal: %v", err)
	}
}
