package xtr_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"
	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
)

// An itr is a real map-cache on a node's mapping system.
type itr struct {
	*mapcache.Cache
	released chan *mapcache.Entry
}

func (*itr) Plan(_ wire.EID, rec wire.Record) (wire.Record, mapcache.Hops) { return rec, nil }
func (*itr) To(mapcache.Hop, wire.EID) []mapcache.Way                      { return nil }
func (*itr) IsLocal(netip.Addr) bool                                       { return false }

func (n *node) itr() *itr {
	i := &itr{released: make(chan *mapcache.Entry, 1)}
	i.Cache = mapcache.New(mapcache.Config{
		Size: 1000, HeldBytes: 1000, Resolve: n.System().Resolve, Misses: rate.NewLimiter(rate.Inf, 0), Underlay: i, Drops: new(decent.Drops),
	})
	n.System().Watch(func(rec wire.Record) {
		if rec.EID.Kind() == wire.KindIP {
			i.Changed(rec)
		}
	})
	n.w.t.Cleanup(i.Close)
	return i
}

// route returns where a packet to this address goes; the zero Addr if nowhere.
func (i *itr) route(to netip.Addr) netip.Addr {
	entry := i.Miss(to, 0, func(e *mapcache.Entry) { i.released <- e })
	if entry == nil {
		entry = <-i.released
		synctest.Wait() // until it is in the cache
	}
	return remote(entry)
}

func remote(entry *mapcache.Entry) netip.Addr {
	if rlocs := entry.Record.RLOCs(); len(rlocs) > 0 {
		return rlocs[0]
	}
	return netip.Addr{}
}

// A space is 1,024 addresses, few enough to check every one.
type space struct{ netip.Prefix }

func (s space) at(i int) netip.Addr {
	b := s.Addr().AsSlice()
	b[len(b)-2], b[len(b)-1] = b[len(b)-2]|byte(i>>8), byte(i)
	a, _ := netip.AddrFromSlice(b)
	return a
}

func (s space) drawPrefix(t *rapid.T) netip.Prefix {
	return netip.PrefixFrom(s.at(rapid.IntRange(0, 1023).Draw(t, "address")), s.drawLength(t)).Masked()
}

func (s space) drawLength(t *rapid.T) int {
	return rapid.IntRange(s.Bits(), s.Addr().BitLen()).Draw(t, "length")
}

// drawPull sets up DNS with nodes 1 to 4 as servers, and returns the settings.
func (s space) drawPull(t *rapid.T, w *world) string {
	modulus := rapid.IntRange(1, 20).Draw(t, "modulus")
	for index := range modulus {
		w.dns.Set(hashring.Name(index, suffix), hashring.Assign(index, []netip.Addr{rloc(1), rloc(2), rloc(3), rloc(4)}, 1+modulus%2)...)
	}
	var ranges []string
	for _, within := range rapid.SliceOfNDistinct(rapid.Custom(s.drawPrefix), 0, 3, rapid.ID).Draw(t, "ranges") {
		ranges = append(ranges, fmt.Sprintf("%q = %d", within, s.drawLength(t)))
	}
	return fmt.Sprintf("overlay = %q\n[pull]\nsuffix = %q\nmodulus = %d\nhash = %q\nhash-mask = %d\nlookup-lengths = { %s }\n",
		s, suffix, modulus, rapid.SampledFrom([]string{"rfc9962", "lispers.net"}).Draw(t, "hash"), rapid.IntRange(0, 20).Draw(t, "mask"), strings.Join(ranges, ", "))
}

func TestWhatAnITRResolvesAndCachesIsAlwaysTheLongestMatch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := newWorld(t, 1)
			s := space{netip.MustParsePrefix(rapid.SampledFrom([]string{"10.77.8.0/22", "fd00:77::/118"}).Draw(t, "space"))}
			settings := s.drawPull(t, w)
			cache := w.startAll(5, "eids = []\n"+settings)[rapid.IntRange(4, 5).Draw(t, "ITR")].itr()
			time.Sleep(warmUp)

			owners, etrs := map[netip.Prefix]netip.Addr{}, map[netip.Prefix]*node{}
			longestMatch := func(a netip.Addr) netip.Addr {
				for bits := a.BitLen(); bits >= 0; bits-- {
					if owner, found := owners[netip.PrefixFrom(a, bits).Masked()]; found {
						return owner
					}
				}
				return netip.Addr{}
			}
			// Each round changes the registrations under a warm cache.
			for round := range 3 {
				for i, prefix := range rapid.SliceOfN(rapid.Custom(s.drawPrefix), 1, 5).Draw(t, "changes") {
					if etr := etrs[prefix]; etr != nil {
						etr.stop()
						delete(etrs, prefix)
						delete(owners, prefix)
					} else {
						n := 10 + 10*round + i
						etrs[prefix], owners[prefix] = w.start(n, fmt.Sprintf("eids = %q\n%s", prefix, settings)), rloc(n)
					}
				}
				time.Sleep(1100 * time.Millisecond) // a provisional answer stands for a second
				for _, i := range rapid.SliceOfN(rapid.IntRange(0, 1023), 10, 10).Draw(t, "packets") {
					if got, want := cache.route(s.at(i)), longestMatch(s.at(i)); got != want {
						t.Fatalf("%v resolves to %v, want %v", s.at(i), got, want)
					}
				}
				for i := range 1024 {
					if entry := cache.Find(s.at(i)); entry != nil && remote(entry) != longestMatch(s.at(i)) {
						t.Fatalf("%v is cached as %v in %v, want %v", s.at(i), remote(entry), entry.Block, longestMatch(s.at(i)))
					}
				}
			}
		})
	})
}

func TestAMapCacheFollowsAChangeAtOnce(t *testing.T) {
	eachSystem(t, func(t *testing.T, w *world, members map[int]*node) {
		cache, branch := members[3].itr(), w.router(9, siteKey)
		for _, want := range []netip.Addr{{}, rloc(9), rloc(19), {}} {
			rec := record("10.9.1.0/24", want)
			if !want.IsValid() {
				rec = withdrawn(record("10.9.1.0/24"))
			}
			branch.wantNotify(branch.proxyRegister(rec))
			time.Sleep(150 * time.Millisecond)
			if got := cache.route(addr("10.9.1.1")); got != want {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestWithoutSubscribingANegativeAnswerStillHidesNoNodeThatJoins(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		cache := w.startAll(2, pullSection+"subscribe = false")[2].itr()
		time.Sleep(warmUp)
		before := cache.route(addr(host(3)))
		w.start(3, pullSection)
		time.Sleep(time.Second + time.Millisecond)
		if after := cache.route(addr(host(3))); before.IsValid() || after != rloc(3) {
			t.Errorf("got %v, and then %v", before, after)
		}
	})
}

func TestAnEntryInUseNeverRunsOutAndAnIdleOneDoes(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(3, pullSection)
		time.Sleep(time.Second)
		cache, to := nodes[2].itr(), addr(host(3))
		cache.route(to)
		for second := 0; second < 1200; second += 30 {
			if second == 600 {
				w.net.SetFaults(decenttest.Faults{Loss: 1}) // not even with its server gone
			}
			if time.Sleep(30 * time.Second); cache.Find(to) == nil || remote(cache.Find(to)) != rloc(3) {
				t.Fatalf("it is gone after %d s", second)
			}
		}
		if time.Sleep(7 * time.Minute); len(cache.Entries(1)) > 0 {
			t.Error("it stays when idle")
		}
	})
}

func TestAMapCacheStillFollowsChangesAfterItsServerRestarts(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(3, pullSection)
		time.Sleep(time.Second)
		cache, to := nodes[2].itr(), addr(host(3))
		cache.route(to)
		nodes[1].crash()
		nodes[1].restart()
		time.Sleep(5 * time.Second)
		before := cache.route(to)
		nodes[3].stop()
		time.Sleep(200 * time.Millisecond)
		if after := cache.route(to); before != rloc(3) || after.IsValid() {
			t.Errorf("got %v, and after the withdrawal %v", before, after)
		}
	})
}
