package store

import (
	"errors"
	"fmt"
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
