package xtr_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// The fault simulation: storms of random faults, each followed by a calm, while a
// ledger judges the look-ups. A seed fixes the faults. It does not fix the order of
// goroutines, and so which packets are lost: a failure may take some runs to recur.

var (
	firstSeed      = flag.Uint64("faults.first", 1, "the first seed of the fault simulation")
	seedCount      = flag.Uint64("faults.seeds", 12, "how many seeds the fault simulation runs, each for push and for pull")
	communityEvery = flag.Uint64("faults.community-every", 4, "how rare the seeds are that run as a community, whose signatures are slow")
)

const (
	// The first members are the seeds or the servers, so one of them may be missing.
	anchors  = 3
	seedName = "seed.example.org"
	// A move must show in DNS before the time to mend is up, and the default is all of that time.
	refresh = "dns-refresh = \"28s\"\n"
	// longestStorm keeps a silence below the quarter of an hour after which retries slow down.
	longestStorm = 10 * time.Minute
)

type setup struct {
	settings   string
	followsDNS bool // to find the anchors, which can then move
}

var setups = map[xtr.SystemKind][]setup{
	xtr.SystemPush: {
		{pushSection + `seeds = ["192.0.2.1", "192.0.2.2", "192.0.2.3"]`, false},
		{pushSection + refresh + fmt.Sprintf("seeds = %q", seedName), true},
		{pushSection + refresh + fmt.Sprintf("seeds = %q\nsubscribe = false", seedName), true},
		{native, true},
	},
	xtr.SystemPull: {
		{pullSection + `servers = ["192.0.2.1", "192.0.2.2", "192.0.2.3"]`, false},
		{pullSection + refresh, true},
		{pullSection + refresh + "subscribe = false", true},
	},
}

func TestRandomFaults(t *testing.T) {
	count := *seedCount
	if testing.Short() {
		count = min(count, *communityEvery)
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		for _, kind := range []xtr.SystemKind{xtr.SystemPush, xtr.SystemPull} {
			t.Run(fmt.Sprintf("%s/%d", kind, seed), func(t *testing.T) {
				cryptotest.SetGlobalRandom(t, seed)
				tr := newTrial(t, kind, seed)
				t.Cleanup(func() {
					if t.Failed() {
						t.Logf("%s\n%s\nrerun: go test ./xtr -run TestRandomFaults/%s -faults.first=%d -faults.seeds=1 -count=10",
							tr.setup.settings, strings.Join(tr.notes, "\n"), kind, seed)
					}
				})
				for range 1 + tr.random.IntN(2) {
					synctest.Test(t, tr.runEra)
				}
			})
		}
	}
}

// A member is a host, whose node comes and goes.
type member struct {
	number       int
	rloc         netip.Addr
	disk, backup *decenttest.Disk
	community    *xtr.CommunityConfig
	revoked      bool
	barred       []string // the names that it is known to have saved as revoked

	node     *node // nil unless it is running, as are these
	identity string
	claims   []*claim
	spare    *claim
}

func (m *member) running() bool    { return m.node != nil }
func (m *member) isAnchor() bool   { return m.number <= anchors }
func (m *member) spareEID() string { return host(100 + m.number) }

// A trial is the run of one seed.
type trial struct {
	setup     setup
	config    xtr.Config
	random    *rand.Rand
	members   []*member
	eids      []string
	moves     int
	notes     []string
	community *community // nil if the nodes share only a key

	// Each era has its own of these.
	*world
	ledger       *ledger
	began        time.Time
	split, lossy bool
	calmSince    time.Time
	lookups      *sync.WaitGroup
	failure      chan error
}

func newTrial(t *testing.T, kind xtr.SystemKind, seed uint64) *trial {
	tr := &trial{random: rand.New(rand.NewPCG(seed, 1)), eids: []string{host(99)}}
	tr.setup = pick(tr, setups[kind]...)
	var err error
	if tr.config, err = loadConfig(keyLine + "overlay = \"10.77.0.0/16\"\n" + tr.setup.settings + "\n[tunnel]\ndevice = \"none\""); err != nil {
		t.Fatal(err)
	}
	for _, n := range upTo(anchors + 2 + tr.random.IntN(4)) {
		m := &member{number: n, rloc: rloc(n), disk: new(decenttest.Disk), backup: new(decenttest.Disk)}
		tr.members, tr.eids = append(tr.members, m), append(tr.eids, host(n), m.spareEID())
	}
	if seed%*communityEvery == 0 {
		tr.foundCommunity(t)
	}
	return tr
}

func pick[T any](tr *trial, all ...T) T { return all[tr.random.IntN(len(all))] }

func (tr *trial) upTo(limit time.Duration) time.Duration {
	return time.Duration(tr.random.Int64N(int64(limit)))
}

func (tr *trial) note(format string, args ...any) {
	tr.notes = append(tr.notes, fmt.Sprintf("%9.3f ", time.Since(tr.began).Seconds())+fmt.Sprintf(format, args...))
}

func (tr *trial) configOf(m *member) xtr.Config {
	config := tr.config
	config.Name = m.name()
	config.RLOCs, config.EIDs, config.Community = []netip.Addr{m.rloc}, []wire.EID{eid(host(m.number))}, m.community
	return config
}

// publishAnchors makes each index lack one of them, and the seed's name none.
func (tr *trial) publishAnchors() {
	at := func(i int) netip.Addr { return tr.members[i%anchors].rloc }
	tr.dns.Set(seedName, at(0), at(1), at(2))
	for index := range 4 {
		tr.dns.Set(hashring.Name(index, suffix), at(index), at(index+1))
	}
}

// runEra runs from one power cut to the next. That is how clocks step: a bubble's
// cannot, but each begins again at 2000 and can be run forward, while the disks and
// backups stay. So nodes start with nonces saved decades ahead or behind, and a restored
// one does so among running peers. A step under a running process is not covered;
// all timers go by the monotonic clock, which has none.
func (tr *trial) runEra(t *testing.T) {
	const year = 365 * 24 * time.Hour
	time.Sleep(pick(tr, 0, 25*year, 100*year))
	tr.world, tr.ledger, tr.lookups, tr.failure = newWorld(t, tr.random.Uint64()), new(ledger), new(sync.WaitGroup), make(chan error, 1)
	tr.began, tr.calmSince = time.Now(), time.Now()
	defer tr.lookups.Wait()
	tr.note("the power comes on in %d", tr.began.Year())
	tr.watchTraffic()
	tr.publishAnchors()
	for _, m := range tr.members {
		if tr.random.IntN(4) > 0 {
			tr.join(m)
		}
	}
	for range 1 + tr.random.IntN(2) {
		tr.storm()
		tr.calm()
	}
	for _, m := range tr.members {
		if m.running() {
			tr.crash(m)
		}
	}
	tr.lookups.Wait()
	tr.stopIfFailed()
}

func (tr *trial) storm() {
	left := longestStorm
	for range 1 + tr.random.IntN(20) {
		tr.strike()
		pause := min(left, tr.upTo(pick(tr, 20*time.Millisecond, time.Second, time.Second, 10*time.Second, 10*time.Second, time.Minute, 5*time.Minute)))
		left -= pause
		for range 4 {
			for range 3 {
				tr.lookUp(pick(tr, tr.members...), pick(tr, tr.eids...), false)
			}
			time.Sleep(pause / 4)
		}
		if !tr.split && !tr.lossy {
			tr.ledger.calm(tr.calmSince)
		}
		tr.stopIfFailed()
	}
}

// calm stops the faults, and has every node look up every EID: when the time to mend
// is up, and again until all that was left behind has expired.
func (tr *trial) calm() {
	tr.heal(nil)
	spared := tr.random.IntN(anchors + 1)
	for _, m := range tr.members[:anchors] {
		if !m.running() && m.number != spared {
			tr.join(m)
		}
	}
	tr.repeatLostRevocations()
	for _, pause := range []time.Duration{mendingTime, tr.upTo(decent.RegisterInterval), decent.RegistrationTimeout}[:1+tr.random.IntN(3)] {
		time.Sleep(pause)
		tr.ledger.calm(tr.calmSince)
		tr.note("all look up all")
		for _, m := range tr.members {
			for _, eid := range tr.eids {
				tr.lookUp(m, eid, true)
			}
		}
		tr.lookups.Wait()
		tr.stopIfFailed()
	}
}

func (tr *trial) lookUp(m *member, query string, mended bool) {
	if !m.running() {
		return
	}
	asker, where := m.node.Node, m.rloc
	mended = mended && !m.revoked
	barred := tr.mustNotFind(m, query, mended)
	tr.lookups.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		asked := tr.ledger.now()
		result, err := asker.Lookup(ctx, eid(query))
		seen := sighting{query, asked, result.Server, result.RLOCs}
		switch {
		case err == nil && result.Mapped && result.EID != eid(query):
			err = fmt.Errorf("%s is answered with %v, which nobody registered", query, result.EID)
		case err == nil && barred:
			if result.Mapped {
				err = fmt.Errorf("%v gives %s -> %v, whose node is revoked", result.Server, query, result.RLOCs)
			}
		case err == nil:
			if err = tr.ledger.always(seen); err == nil && mended {
				err = tr.ledger.mended(seen)
			}
		case !mended:
			return
		}
		tr.fail(where, err)
	})
}

// watch shows the ledger every change to a push member's store, not only those that
// a look-up happens to meet.
func (tr *trial) watch(m *member) {
	if tr.config.Push == nil {
		return
	}
	server := m.rloc
	m.node.System().Watch(func(rec wire.Record) {
		if rec.EID.Kind() == wire.KindIP {
			tr.fail(server, tr.ledger.always(sighting{rec.EID.Prefix().Addr().String(), tr.ledger.now(), server, rec.RLOCs()}))
		}
	})
}

// watchTraffic ends a run in which messages breed, which would otherwise take hours.
func (tr *trial) watchTraffic() {
	const mostInASecond = 5000 // all looking up all takes some hundreds
	network, second, sent := tr.net, time.Now(), 0
	network.SetTap(func(p decenttest.Packet) {
		if time.Since(second) >= time.Second {
			second, sent = time.Now(), 0
		}
		if sent++; sent == mostInASecond {
			tr.fail(p.From.Addr(), fmt.Errorf("%d packets were sent in a second", sent))
			go network.SetFaults(decenttest.Faults{Loss: 1})
		}
	})
}

func (tr *trial) fail(where netip.Addr, err error) {
	if err == nil {
		return
	}
	select {
	case tr.failure <- fmt.Errorf("at %.3f, on %v: %w", time.Since(tr.began).Seconds(), where, err):
	default: // the first says most
	}
}

func (tr *trial) stopIfFailed() {
	select {
	case err := <-tr.failure:
		tr.t.Fatalf("%v", err)
	default:
	}
}
