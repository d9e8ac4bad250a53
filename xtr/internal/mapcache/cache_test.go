package mapcache

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

const (
	size         = 100
	maxHeldBytes = 4 << 20
	missRate     = 500
	roundTrip    = 10 * time.Millisecond
)

// A fixture is a cache on a mapping system in which every address has its own mapping.
type fixture struct {
	*Cache
	drops   decent.Drops
	lookups atomic.Int64
}

func (*fixture) Plan(_ wire.EID, rec wire.Record) (wire.Record, Hops) {
	var hops Hops
	for _, addr := range rec.Hops() {
		hops = append(hops, Hop{Peer: session.Peer{Addr: addr}, Clear: true})
	}
	return rec, hops
}
func (*fixture) To(hop Hop, _ wire.EID) []Way { return []Way{{Path: &paths.Path{Remote: hop.Addr}}} }
func (*fixture) Detour(Hop, wire.EID) *Way    { return nil }
func (*fixture) IsLocal(netip.Addr) bool      { return false }

func simulate(t *testing.T, test func(t *testing.T, f *fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := new(fixture)
		f.Cache = New(Config{
			Size: size, HeldBytes: maxHeldBytes, Misses: rate.NewLimiter(missRate, missRate), Underlay: f, Drops: &f.drops,
			Resolve: func(_ context.Context, eid wire.EID) (decent.Answer, error) {
				f.lookups.Add(1)
				time.Sleep(roundTrip)
				locator := wire.Locator{Reachable: true, Address: wire.IP{Addr: netip.MustParseAddr("192.0.2.1")}}
				return decent.Answer{Record: wire.Record{EID: eid, TTL: 3, Locators: []wire.Locator{locator}}}, nil
			},
		})
		defer f.Close()
		test(t, f)
	})
}

func host(first byte, n int) netip.Addr {
	return netip.AddrFrom4([4]byte{first, byte(n >> 16), byte(n >> 8), byte(n)})
}

// send reports whether a packet found its mapping cached.
func (f *fixture) send(to netip.Addr) bool {
	return f.Find(to) != nil || f.Miss(to, 0, func(*Entry) {}) != nil
}

func TestAScanOfASlash8EvictsNoMappingInUseAndIsRateLimited(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		const inUse, seconds = size / 2, 70
		for range 2 {
			for n := range inUse {
				f.send(host(172, n))
			}
			time.Sleep(2 * roundTrip)
		}
		for step := range seconds * 10 {
			for n := range 100 {
				f.send(host(10, (step*100+n)*239))
			}
			time.Sleep(100 * time.Millisecond)
			for n := range inUse {
				if step%50 == 49 && !f.send(host(172, n)) {
					t.Fatalf("a mapping in use is gone after %d s", step/10)
				}
			}
			if entries := len(f.Entries(2 * size)); entries > size {
				t.Fatalf("the cache has %d entries", entries)
			}
		}
		if lookups := f.lookups.Load(); lookups > (seconds+2)*missRate || f.drops.Snapshot()[dropLookups] == 0 {
			t.Errorf("%d look-ups, and the drops %v", lookups, f.drops.Snapshot())
		}
	})
}

func TestACacheThatIsAllInUseRefusesOneMore(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		for range 2 {
			for n := range size {
				f.send(host(172, n))
			}
			time.Sleep(2 * roundTrip)
		}
		f.send(host(10, 1))
		time.Sleep(2 * roundTrip)
		if f.Find(host(10, 1)) != nil || len(f.Entries(2*size)) != size || f.drops.Snapshot()[dropCacheFull] != 1 {
			t.Errorf("%d entries, and the drops %v", len(f.Entries(2*size)), f.drops.Snapshot())
		}
	})
}

func TestPacketsWaitForOneLookupInOrderAndWithinBounds(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		const offered = maxHeldFrames + 36
		var frames []int
		for n := range offered {
			f.Miss(host(10, 1), 1, func(*Entry) { frames = append(frames, n) })
		}
		time.Sleep(2 * roundTrip)
		synctest.Wait()
		if !slices.IsSorted(frames) {
			t.Fatalf("the packets came as %v", frames)
		}
		if len(frames) != maxHeldFrames || f.lookups.Load() != 1 {
			t.Errorf("%d packets were held, for %d look-ups", len(frames), f.lookups.Load())
		}

		const large, sent = 1 << 16, 100
		for n := range sent {
			f.Miss(host(11, n), large, func(*Entry) {})
		}
		if got, want := f.drops.Snapshot()[dropHoldFull], uint64(offered-maxHeldFrames+sent-maxHeldBytes/large); got != want {
			t.Errorf("%d packets were dropped, want %d", got, want)
		}
	})
}

func TestSolicitingRefreshesOnlyWhatIsCachedAndOnceInThreeSeconds(t *testing.T) { // RFC 9301 §6.1
	simulate(t, func(t *testing.T, f *fixture) {
		f.send(host(10, 1))
		for range 59 {
			time.Sleep(100 * time.Millisecond)
			f.Solicit(wire.HostEID(0, host(10, 1)))
			f.Solicit(wire.HostEID(0, host(10, 2)))
			if !f.send(host(10, 1)) {
				t.Fatal("the entry was dropped meanwhile")
			}
		}
		if lookups := f.lookups.Load(); lookups != 1+2 {
			t.Errorf("%d look-ups", lookups)
		}
	})
}

func TestAnAnswerThatAChangeHasOvertakenIsNotKept(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.send(host(10, 1))
		f.Changed(wire.Record{EID: wire.MustParseEID("10.0.0.0/8")})
		if time.Sleep(briefLife + 2*roundTrip); f.Peek(host(10, 1)) != nil {
			t.Error("it is still cached")
		}
	})
}

func TestAnSMRThatComesTooSoonIsActedOnLater(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.send(host(10, 1))
		for range 2 {
			time.Sleep(time.Second)
			f.Solicit(wire.HostEID(0, host(10, 1)))
		}
		if time.Sleep(time.Minute); f.lookups.Load() != 1+2 {
			t.Errorf("%d look-ups", f.lookups.Load())
		}
	})
}
