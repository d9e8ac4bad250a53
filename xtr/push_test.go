package xtr_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	pushSection = "[push]\ngroup = \"233.252.1.1\"\n"
	native      = pushSection + "transport = \"multicast\"\n"
)

func seeded(seed int) string { return pushSection + fmt.Sprintf("seeds = %q\n", rloc(seed)) }

// fullStore returns what each of these members of a group should hold.
func fullStore(group string, members ...int) string {
	var lines []string
	var rlocs []netip.Addr
	for _, n := range slices.Sorted(slices.Values(members)) {
		lines, rlocs = append(lines, fmt.Sprintf("%s/32 -> [%v]", host(n), rloc(n))), append(rlocs, rloc(n))
	}
	return fmt.Sprintf("%s; (*,%s/32) -> %v", strings.Join(lines, "; "), group, rlocs)
}

// converge expects these nodes to hold all of each other's mappings, and no others.
func (w *world) converge(limit time.Duration, nodes map[int]*node, members ...int) {
	w.t.Helper()
	want := fullStore("233.252.1.1", members...)
	for start := time.Now(); time.Since(start) < limit; time.Sleep(limit / 20) {
		if !slices.ContainsFunc(members, func(n int) bool { return nodes[n].held() != want }) {
			return
		}
	}
	for _, n := range members {
		nodes[n].wantHeld(want)
	}
}

func upTo(last int) []int {
	var all []int
	for n := 1; n <= last; n++ {
		all = append(all, n)
	}
	return all
}

// eachWay runs a test with each transport and each way of following the members.
func eachWay(t *testing.T, test func(t *testing.T, w *world, settings string)) {
	t.Helper()
	for name, settings := range map[string]string{"rle": seeded(1), "polling": seeded(1) + "subscribe = false\n", "multicast": native} {
		t.Run(name, func(t *testing.T) { simulate(t, func(t *testing.T, w *world) { test(t, w, settings) }) })
	}
}

func TestJoiningAndLeavingTakeUnderASecond(t *testing.T) {
	eachWay(t, func(_ *testing.T, w *world, settings string) {
		w.net.SetFaults(decenttest.Faults{Delay: 40 * time.Millisecond})
		nodes := w.startAll(8, settings)
		time.Sleep(10 * time.Minute)
		nodes[9] = w.start(9, settings)
		w.converge(time.Second, nodes, upTo(9)...)
		go nodes[4].stop()
		w.converge(time.Second, nodes, 1, 2, 3, 5, 6, 7, 8, 9)
		time.Sleep(10 * time.Minute)
		nodes[2].wantNoProblem()
	})
}

func TestARestartedMemberHasEverythingBackAtOnce(t *testing.T) {
	eachWay(t, func(_ *testing.T, w *world, settings string) {
		nodes := w.startAll(5, settings)
		for _, disk := range []*decenttest.Disk{nil, new(decenttest.Disk), nodes[3].disk.Clone()} { // kept, lost, restored
			time.Sleep(10 * time.Second)
			if nodes[3].crash(); disk != nil {
				nodes[3].disk = disk
			}
			nodes[3].restart()
			w.converge(time.Second, nodes, upTo(5)...)
		}
	})
}

func TestMembersThatEverySeedHasForgottenAreFoundWhoeverElseIsDead(t *testing.T) {
	for dead := 3; dead <= 5; dead++ {
		simulate(t, func(_ *testing.T, w *world) {
			nodes := w.startAll(7, pushSection+"seeds = [\"192.0.2.1\", \"192.0.2.2\"]\nsubscribe = false")
			time.Sleep(5 * time.Minute)
			for n := 1; n <= dead; n++ {
				nodes[n].crash()
			}
			for _, seed := range []*node{nodes[1], nodes[2]} {
				seed.disk = new(decenttest.Disk)
				seed.restart()
			}
			w.within(mendingTime, "the seeds have the living again", func() bool {
				return nodes[1].finds(6) && nodes[1].finds(7) && nodes[2].finds(6) && nodes[2].finds(7)
			})
		})
	}
}

func TestAGroupsRegistersAreDataPacketsInTheControlInstance(t *testing.T) { // RFC 9962 §4
	simulate(t, func(t *testing.T, w *world) {
		member := w.router(1, networkKey)
		data, err := w.net.ListenUDP(netip.AddrPortFrom(rloc(1), wire.DataPort))
		if err != nil {
			t.Fatal(err)
		}
		w.start(2, "eids = []\n"+seeded(1))
		var inner wire.Datagram
		var register *wire.MapRegister
		for register == nil || register.Records[0].EID.Kind() == wire.KindName { // its name may come first
			buffer := make([]byte, 1500)
			n, _, _ := data.ReadFromUDPAddrPort(buffer)
			header, _ := wire.DecodeDataHeader(buffer)
			inner, err = wire.DecodeDatagram(buffer[wire.DataHeaderSize:n])
			if err != nil || header.Instance != 0xffffff || inner.To != netip.MustParseAddrPort("233.252.1.1:4342") {
				t.Fatalf("got %+v and %+v, %v", header, inner, err)
			}
			m, _ := wire.Decode(inner.Payload)
			register = m.(*wire.MapRegister)
		}
		list, _ := register.Records[0].Locators[0].Address.(wire.RLE)
		_, genuine := member.key.Verify(inner.Payload, register.Auth, register.Sender)
		if !genuine || !register.Merge || !register.ProxyReply || register.Records[0].EID != eid("(0.0.0.0/0,233.252.1.1)") ||
			!slices.Equal(list, wire.RLE{{Level: 128, Address: wire.IP{Addr: rloc(2)}}}) {
			t.Errorf("got %+v", register)
		}
	})
}

func TestALostRegisterIsRepeatedOnlyToTheMemberThatMissedIt(t *testing.T) {
	eachWay(t, func(t *testing.T, w *world, settings string) {
		nodes := w.startAll(4, settings)
		time.Sleep(10 * time.Second)
		arrivals, lost := map[netip.Addr]int{}, false
		w.net.SetFilter(func(p decenttest.Packet) bool {
			if p.From.Addr() != rloc(2) || p.To.Addr() == rloc(2) {
				return true
			}
			arrivals[p.To.Addr()]++
			lose := !lost && p.To.Addr() == rloc(3)
			lost = lost || lose
			return !lose
		})
		nodes[2].System().Register(registration("'new'", rloc(2)))
		time.Sleep(5 * time.Second)
		w.net.SetFilter(nil)
		if want := "map[192.0.2.1:1 192.0.2.3:2 192.0.2.4:1]"; fmt.Sprint(arrivals) != want || !nodes[3].holds("'new'") {
			t.Errorf("sent %v, want %s; the member holds %s", arrivals, want, nodes[3].held())
		}
	})
}

func TestNativeMulticastRenewsWithOnePacketForAll(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.startAll(6, native)
		time.Sleep(time.Minute + time.Second)
		sent := map[bool]int{}
		w.net.SetTap(func(p decenttest.Packet) {
			if p.From.Addr() == rloc(2) && (p.To.Port() == wire.DataPort || p.To.Addr().IsMulticast()) {
				sent[p.To.Addr().IsMulticast()]++
			}
		})
		time.Sleep(10 * time.Minute)
		w.net.SetTap(nil)
		if sent[true] != 10 || sent[false] != 0 {
			t.Errorf("in ten minutes it sent %d multicasts and %d unicasts", sent[true], sent[false])
		}
	})
}

func TestAllStoresBecomeEqualDespiteLossDuplicationAndReordering(t *testing.T) {
	for seed := range fullOrShort[uint64](20, 4) {
		synctest.Test(t, func(t *testing.T) {
			w, nodes := newWorld(t, seed), map[int]*node{}
			w.net.SetFaults(decenttest.Faults{Delay: oneWay, Jitter: 200 * time.Millisecond, Loss: 0.2, Duplication: 0.2})
			for n := 1; n <= 10; n++ {
				nodes[n] = w.start(n, []string{seeded(max(n-1, 1)), native}[seed%2])
			}
			w.converge(5*time.Minute, nodes, upTo(10)...)
		})
	}
}

func TestHalvesThatExpiredEachOtherAreOneAgainWithin30Seconds(t *testing.T) {
	eachWay(t, func(_ *testing.T, w *world, settings string) {
		nodes := w.startAll(6, settings)
		time.Sleep(time.Second)
		w.net.Isolate(rloc(4), rloc(5), rloc(6), rloc(8), rloc(10))
		time.Sleep(5 * time.Minute)
		for n, seed := range map[int]int{7: 2, 8: 5, 9: 7, 10: 8} { // each half gains members that the other has never seen
			nodes[n] = w.start(n, strings.Replace(settings, rloc(1).String(), rloc(seed).String(), 1))
		}
		time.Sleep(5 * time.Minute)
		w.converge(0, nodes, 1, 2, 3, 7, 9)
		w.converge(0, nodes, 4, 5, 6, 8, 10)
		w.net.SetFilter(nil)
		w.converge(30*time.Second, nodes, upTo(10)...)
	})
}

func TestAfterACrashANodeGetsBackInWithAllItsSeedsGone(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(4, seeded(1))
		time.Sleep(time.Second)
		nodes[1].crash()
		nodes[2].crash()
		time.Sleep(fullOrShort(24*time.Hour, time.Hour))
		nodes[2].restart()
		w.converge(time.Second, nodes, 2, 3, 4)
	})
}

func TestAMemberThatMovesIsFollowed(t *testing.T) {
	for _, kept := range [][]netip.Addr{nil, {addr("2001:db8::3")}} {
		simulate(t, func(_ *testing.T, w *world) {
			nodes := w.startAll(3, seeded(1))
			for _, moved := range []netip.Addr{rloc(33), rloc(34)} {
				time.Sleep(time.Second)
				nodes[3].crash()
				nodes[3].config.RLOCs = append([]netip.Addr{moved}, kept...)
				nodes[3].restart()
				time.Sleep(time.Second)
				nodes[2].wantAnswer(host(3), fmt.Sprint("10.77.0.3/32 -> ", nodes[3].config.RLOCs))
			}
			time.Sleep(10 * time.Minute)
			nodes[3].wantHeld(nodes[2].held())
			nodes[2].wantNoProblem()
		})
	}
}

func TestDualStackMembersGetOneCopyAndReachBothFamilies(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		const group = "[push]\ngroup = \"ff3e::8000:1\"\nseeds = [\"192.0.2.1\", \"2001:db8::1\"]\n"
		both := w.start(1, "rlocs = [\"192.0.2.1\", \"2001:db8::1\"]\n"+group)
		other := w.start(2, "rlocs = [\"192.0.2.2\", \"2001:db8::2\"]\n"+group)
		w.start(3, group)
		w.start(4, "rlocs = \"2001:db8::4\"\n"+group)
		time.Sleep(5 * time.Minute)
		other.wantHeld(both.held())
		other.wantNoProblem()
		if status := other.Status(); len(status.Push.Members) != 4 || len(status.Registrations) != 3*3 {
			t.Errorf("got %+v and %+v", status.Push, status.Registrations)
		}
	})
}

func TestSeedsAndTheGroupFollowTheirDNSNames(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		const named = "[push]\ngroup = \"group.example.org\"\nseeds = \"Seed.Example.Org.\"\n"
		nodes := w.startAll(3, named)
		time.Sleep(time.Second)
		nodes[1].wantProblem("dns-failing", "group.example.org")
		w.dns.Set("group.example.org", addr("233.252.1.1"))
		w.dns.Set("seed.example.org", rloc(99))
		time.Sleep(time.Minute)
		w.dns.Set("seed.example.org", rloc(1))
		w.converge(decenttest.DNSTTL+time.Second, nodes, 1, 2, 3)
		time.Sleep(decenttest.DNSTTL)
		nodes[2].wantNoProblem()

		w.dns.Set("group.example.org", addr("233.252.5.5"))
		time.Sleep(2 * time.Minute)
		w.dns.SetDown(true)
		nodes[3].crash()
		nodes[3].restart()
		time.Sleep(time.Second)
		for _, member := range nodes {
			member.wantHeld(fullStore("233.252.5.5", 1, 2, 3))
		}
	})
}

func TestARestartedMemberDoesNotWaitForTheRetryOfAMessageThatItMissed(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(3, seeded(1))
		time.Sleep(decent.RegisterInterval)
		nodes[3].crash()
		var missed atomic.Bool
		w.net.SetTap(func(p decenttest.Packet) {
			if _, registers := controlMessage(p).(*wire.MapRegister); registers && p.From.Addr() == rloc(2) && p.To.Addr() == rloc(3) {
				missed.Store(true)
			}
		})
		for deadline := time.Now().Add(decent.RegisterInterval); !missed.Load(); time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				w.t.Fatalf("the second member sends the third nothing")
			}
		}
		nodes[3].restart()
		time.Sleep(100 * time.Millisecond)
		nodes[3].wantHeld(fullStore("233.252.1.1", 1, 2, 3))
	})
}

func TestAWrongKeyOrGroupChangesNothingAndBothSidesSaySo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(2, seeded(1))
		wrongKey := w.start(3, "key = \"another long secret\"\n"+seeded(1))
		wrongGroup := w.start(4, strings.Replace(seeded(1), "233.252.1.1", "233.252.1.2", 1))
		time.Sleep(3 * time.Second)
		w.converge(0, nodes, 1, 2)
		wrongKey.wantHeld(fullStore("233.252.1.1", 3))
		wrongGroup.wantHeld(fullStore("233.252.1.2", 4))
		nodes[1].wantProblem("wrong-key", "192.0.2.3")
		wrongKey.wantProblem("server-silent", "different key")
		nodes[1].wantProblem("wrong-group", "192.0.2.4")
		wrongGroup.wantProblem("wrong-group", "233.252.1.1")
	})
}

func TestAnOutsideRouterGetsTheMemberListFromAnyMember(t *testing.T) { // RFC 9962 §4.1
	simulate(t, func(t *testing.T, w *world) {
		w.startAll(3, answersAll+seeded(2))
		time.Sleep(time.Second)
		outside := w.router(9, "none")
		outside.wantReply("(*,233.252.1.1)", "(*,233.252.1.1/32) -> [192.0.2.1 192.0.2.2 192.0.2.3] 3")
		bare := outside.request(wire.MapRequest{Queries: []wire.Query{{EID: wire.HostEID(0, addr("233.252.1.1"))}}})
		if got := describe(outside.exchange(bare)); got != "233.252.1.1/32 -> [192.0.2.1 192.0.2.2 192.0.2.3] 3" {
			t.Errorf("asked by its bare address, got %s", got)
		}
	})
}

func TestMembersThatStopTogetherMeetAgainWithoutTheirSeed(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(3, seeded(1))
		time.Sleep(time.Second)
		nodes[1].crash()
		var stopping sync.WaitGroup
		stopping.Go(nodes[2].stop)
		stopping.Go(nodes[3].stop)
		stopping.Wait()
		nodes[2].restart()
		nodes[3].restart()
		w.converge(time.Second, nodes, 2, 3)
	})
}

func TestAHostBelongsToTheNodeThatStartedWithItLast(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(2, seeded(1))
		time.Sleep(time.Second)
		nodes[2].crash()
		standIn := w.start(3, "eids = \"10.77.0.2\"\n"+seeded(1))
		time.Sleep(time.Second)
		nodes[1].wantAnswer(host(2), "10.77.0.2/32 -> [192.0.2.3]")
		standIn.crash()
		nodes[2].restart()
		time.Sleep(time.Second)
		nodes[1].wantFinds(2)
	})
}

func TestANodeThatIsGivenAnotherGroupForgetsItsOldMembers(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		nodes := w.startAll(2, seeded(1))
		time.Sleep(time.Second)
		nodes[2].stop()
		nodes[2].config.Push.Group.Addr, nodes[2].config.Push.Seeds = addr("233.252.7.7"), nil
		nodes[2].restart()
		time.Sleep(time.Minute)
		nodes[1].wantNoProblem()
		nodes[2].wantNoProblem()
	})
}

func TestANodeAloneInAMulticastGroupSaysWhyThatMayBe(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.start(1, native)
		other := w.start(2, strings.Replace(native, "233.252.1.1", "233.252.1.2", 1))
		time.Sleep(3 * time.Second)
		other.wantProblem("no-members", "a different group or key")
	})
}

// afterOutage returns nodes 1 and 2 at the end of a partition between them. Their retries
// have taken turns between the direct way and node 3, a relay that is dead.
func (w *world) afterOutage(length time.Duration) map[int]*node {
	nodes := w.startAll(3, seeded(1))
	time.Sleep(time.Second)
	nodes[3].crash()
	w.net.Isolate(rloc(2))
	time.Sleep(length)
	w.net.SetFilter(nil)
	return nodes
}

func TestOnceAPartitionHasMendedOneWayItMendsTheOtherInSeconds(t *testing.T) {
	for offset := range 15 {
		simulate(t, func(_ *testing.T, w *world) {
			nodes := w.afterOutage(4*time.Minute + time.Duration(offset)*3*time.Second)
			w.within(25*time.Second, "one way", func() bool { return nodes[1].holds(host(2)) || nodes[2].holds(host(1)) })
			w.within(3*time.Second, "the other way", func() bool { return nodes[1].holds(host(2)) && nodes[2].holds(host(1)) })
		})
	}
}

func TestANodeThatStopsJustAfterAnOutageStillWithdraws(t *testing.T) {
	for turn := range 3 { // one of which is by a relay that is dead
		simulate(t, func(_ *testing.T, w *world) {
			nodes := w.afterOutage(100*time.Second + time.Duration(turn)*12*time.Second)
			nodes[2].stop()
			time.Sleep(time.Second)
			nodes[1].wantUnmapped(host(2))
		})
	}
}
