package xtr_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// branchRecords returns count host records of the site "branch", from the nth on.
func branchRecords(first, count int, at netip.Addr) (records []wire.Record) {
	for n := first; n < first+count; n++ {
		records = append(records, record(fmt.Sprintf("10.9.%d.%d", n/256, n%256), at))
	}
	return records
}

func TestASiteThatFillsItsShareIsRefusedAndLeavesRoomForOthers(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		server := w.start(1, "max-mappings = 100\n"+sites)
		branch, other := w.router(9, siteKey), w.router(8, "old")
		for _, step := range []struct{ first, confirmed int }{{0, 30}, {30, 20}, {0, 30}} {
			if got := branch.wantNotify(branch.proxyRegister(branchRecords(step.first, 30, rloc(9))...)); len(got.Records) != step.confirmed {
				t.Errorf("of 30 from %d on, %d are confirmed, want %d", step.first, len(got.Records), step.confirmed)
			}
		}
		server.wantDrops("too-many-mappings", 10)
		server.wantProblem("too-many-mappings", "192.0.2.9")
		other.register("10.8.0.0/24")

		branch.wantNotify(branch.proxyRegister(withdrawn(record("10.9.0.0"))))
		branch.register("10.9.200.0/24")
	})
}

func TestAMemberWhoseServerIsFullSaysSoAndGetsInWhenThereIsRoom(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		server, member := w.start(1, "max-mappings = 100\n"+seeded(1)), w.start(2, seeded(1))
		time.Sleep(time.Second)
		for n := range 60 {
			member.System().Register(registration(host(100+n), rloc(2)))
		}
		time.Sleep(time.Second)
		member.wantProblem("registration-refused", "192.0.2.1")
		server.mustChange(func(c *xtr.Config) { c.MaxMappings = 200 })
		time.Sleep(decent.RegisterInterval)
		member.wantNoProblem()
		server.wantAnswer(host(159), "10.77.0.159/32 -> [192.0.2.2]")
	})
}

func TestASiteCannotMakeTheServerRememberRoutersWithoutEnd(t *testing.T) {
	standAlone(t, func(t *testing.T, server *node, branch *router) {
		const most = 1024
		registerAs := func(n int) []byte {
			branch.sender = &wire.Sender{XTR: wire.XTRID{1, byte(n >> 8), byte(n)}}
			return branch.proxyRegister(record("10.9.0.0/24", rloc(9)))
		}
		for n := range most {
			branch.wantNotify(registerAs(n))
		}
		branch.wantSilence(registerAs(most))
		server.wantDrops("too-many-registrants", 1)

		server.stop()
		server.restart()
		branch.wantNotify(registerAs(most))
		if saved := len(server.disk.Load("site-nonces")); saved != most {
			t.Errorf("%d nonces are saved", saved)
		}
	})
}

func TestASubscriberThatFallsBehindLosesItsSubscriptionAndIsToldSo(t *testing.T) {
	for name, churn := range map[string]func(etr *router){
		"too many changes": func(etr *router) {
			for first := 0; first < 1200; first += 40 {
				etr.wantNotify(etr.proxyRegister(branchRecords(first, 40, rloc(9))...))
			}
		},
		"for too long": func(etr *router) {
			for n := range 40 {
				etr.wantNotify(etr.proxyRegister(record("10.9.0.0/16", rloc(100+n))))
				time.Sleep(2 * time.Second)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			standAlone(t, func(t *testing.T, server *node, etr *router) {
				itr := server.w.router(8, "old")
				itr.register("10.8.0.0/24")
				etr.register("10.9.0.0/16")
				itr.send(itr.subscription("10.9.0.1"))
				itr.wantPublication(0, "10.9.0.0/16 -> [192.0.2.9] 10")
				churn(etr)
				var last wire.Message
				for m := itr.receive(time.Second); m != nil; m = itr.receive(time.Second) {
					last = m
				}
				if got := describe(last); got != "notify; 10.9.0.0/16 drop-auth-failure 0" {
					t.Errorf("the last message is %s", got)
				}
				server.wantDrops("subscriber-behind", 1)
			})
		})
	}
}

func TestPastTheLimitASubscriberGetsAPlainReply(t *testing.T) { // RFC 9437 §7.2
	skipIfShort(t)
	subscribed(t, func(t *testing.T, server *node, _, itr *router) {
		// An ended subscription takes a place too, and needs no acknowledgement.
		for n := range 100_000 / 50 {
			ending := wire.MapRequest{Sender: itr.sender, ITRRLOCs: []wire.Address{nil}}
			for i := range 50 {
				ending.Queries = append(ending.Queries, wire.Query{EID: wire.HostEID(0, netip.AddrFrom4([4]byte{172, byte(n >> 8), byte(n), byte(i)})), Subscribe: true})
			}
			itr.exchange(itr.request(ending))
		}
		if got := describe(itr.exchange(itr.subscription("10.8.0.1"))); got != "10.8.0.0/24 -> [192.0.2.8] 10" {
			t.Errorf("got %s", got)
		}
		server.wantDrops("too-many-subscriptions", 1)
	})
}

func TestLookupsForOthersWaitOnlyUpToALimit(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		const most, extra = 1024, 10
		w.serve(rloc(2))
		resolver, outside := w.start(1, answersAll+pullSection), w.router(9, "none")
		time.Sleep(time.Second)
		for n := range most + extra { // the server is not there yet
			outside.send(outside.query(fmt.Sprintf("10.77.%d.%d", 1+n/256, n%256)))
			time.Sleep(time.Microsecond)
		}
		time.Sleep(100 * time.Millisecond)
		resolver.wantDrops("overload", extra)

		time.Sleep(time.Minute)
		w.start(2, pullSection)
		time.Sleep(mendingTime)
		outside.wantReply(host(2), "10.77.0.2/32 -> [192.0.2.2] 3")
	})
}

func TestAMemberTriesOnlySoManyAddresses(t *testing.T) {
	skipIfShort(t)
	simulate(t, func(_ *testing.T, w *world) {
		const most, extra = 10_000, 7
		member := w.prepare(1, pushSection)
		for n := range most + extra {
			member.disk.Put("members", fmt.Sprintf("198.18.%d.%d", n/256, n%256), []byte{})
		}
		member.restart()
		member.wantDrops("too-many-members", extra)
		member.crash()
	})
}

func TestAddressesNestedTooDeeplyAreCountedAndLoggedOnce(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var log strings.Builder
		server := w.prepare(1, answersAll+"eids = []\n"+sites)
		server.log = slog.New(slog.NewTextHandler(&log, nil))
		server.restart()
		branch := w.router(9, siteKey)
		nested := func(depth int) []byte {
			rec := record("10.9.0.0/24", rloc(9))
			for range depth {
				rec.Locators[0].Address = wire.AFIList{rec.Locators[0].Address}
			}
			return branch.proxyRegister(rec)
		}
		branch.wantNotify(nested(8))
		for range 5 {
			branch.wantSilence(nested(9))
		}
		server.wantDrops("nested-too-deeply", 5)
		if server.stop(); strings.Count(log.String(), "nested-too-deeply") != 1 {
			t.Errorf("it logged:\n%s", &log)
		}
	})
}
