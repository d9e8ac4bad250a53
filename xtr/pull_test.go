package xtr_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

const (
	suffix      = "map-server.example.org"
	pullSection = "[pull]\nsuffix = \"" + suffix + "\"\nmodulus = 4\n"
)

func controlPort(n int) netip.AddrPort { return netip.AddrPortFrom(rloc(n), wire.ControlPort) }

// serve gives each of the four indexes these servers.
func (w *world) serve(servers ...netip.Addr) {
	for index := range 4 {
		w.dns.Set(hashring.Name(index, suffix), servers...)
	}
}

// shard gives each index its own server: nodes 1 to 4.
func (w *world) shard() {
	for index := range 4 {
		w.dns.Set(hashring.Name(index, suffix), rloc(index+1))
	}
}

// startAll runs nodes 1 to count, and returns them by their numbers.
func (w *world) startAll(count int, settings string) map[int]*node {
	nodes := map[int]*node{}
	for n := 1; n <= count; n++ {
		nodes[n] = w.start(n, settings)
	}
	return nodes
}

func TestTheDeploymentExampleOfRFC9962(t *testing.T) { // §5.3
	simulate(t, func(t *testing.T, w *world) {
		const settings = "overlay = \"[1000]fd::/16\"\n[pull]\nsuffix = \"map-server.lispers.net\"\nmodulus = 4\n"
		for index := range 4 {
			w.dns.Set(fmt.Sprintf("%d.map-server.lispers.net", index), rloc(2*index+1), rloc(2*index+2))
		}
		servers := w.startAll(8, "eids = []\n"+settings)
		w.start(9, "eids = \"[1000]fd::2222/128\"\n"+settings)
		time.Sleep(time.Second)
		for n, server := range servers {
			// The RFC's index 3 comes from a digest that it made up.
			if server.holds("[1000]fd::2222") != (n <= 2) {
				t.Errorf("server %d holds %q", n, server.held())
			}
			server.wantAnswer("[1000]fd::2222", "[1000]fd::2222/128 -> [192.0.2.9]")
		}
	})
}

func TestAMappingRegistersWithEveryAAndAAAARecordAndIsWithdrawnOnACleanStop(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1), addr("2001:db8::2"))
		servers := []*node{w.start(1, "eids = []\n"+pullSection), w.start(2, "eids = []\nrlocs = \"2001:db8::2\"\n"+pullSection)}
		client := w.start(3, "rlocs = [\"2001:db8::3\", \"192.0.2.3\"]\n"+pullSection)
		time.Sleep(time.Hour)
		for _, server := range servers {
			server.wantHeld("10.77.0.3/32 -> [192.0.2.3 2001:db8::3]")
		}
		client.wantNoProblem()
		client.stop()
		for _, server := range servers {
			server.wantHeld("")
		}
	})
}

func TestLookupsTakeTurnsAndMoveOnFromADeadServerWithinASecond(t *testing.T) {
	for dead := 1; dead <= 2; dead++ {
		simulate(t, func(t *testing.T, w *world) {
			w.serve(rloc(1), rloc(2))
			nodes := w.startAll(4, pullSection)
			time.Sleep(warmUp)
			answered := map[netip.Addr]int{}
			for range 10 {
				result, _ := nodes[3].Lookup(context.Background(), eid(host(4)))
				answered[result.Server]++
			}
			if answered[rloc(1)] != 5 || answered[rloc(2)] != 5 {
				t.Errorf("the answers came from %v", answered)
			}
			nodes[dead].crash()
			start := time.Now()
			for range 20 {
				nodes[3].wantFinds(4)
			}
			if took := time.Since(start); took >= time.Second {
				t.Errorf("20 look-ups took %v", took)
			}
			time.Sleep(2 * time.Minute)
			nodes[3].wantProblem("server-silent", rloc(dead).String())
		})
	}
}

func TestALookupThatNobodyAnswersSaysWhoWasAsked(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		w.start(3, pullSection).wantAnswer(host(1), "look up 10.77.0.1/32: 3.map-server.example.org: no answer from 192.0.2.1")
	})
}

func TestChangingADNSRecordMovesRegistrationsAndFailsNoLookup(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(3, pullSection)
		time.Sleep(decenttest.DNSTTL / 2) // so that this node's view of DNS lags the others'
		nodes[4] = w.start(4, pullSection)
		time.Sleep(warmUp)
		w.serve(rloc(2))
		for range 2*decenttest.DNSTTL/time.Second + 1 {
			nodes[3].wantFinds(4)
			nodes[4].wantFinds(3)
			time.Sleep(time.Second)
		}
		nodes[1].wantHeld("")
		nodes[2].wantHeld("10.77.0.1/32 -> [192.0.2.1]; 10.77.0.2/32 -> [192.0.2.2]; 10.77.0.3/32 -> [192.0.2.3]; 10.77.0.4/32 -> [192.0.2.4]")
	})
}

func TestTheLastGoodDNSAnswerOutlivesAnOutage(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.shard()
		nodes := w.startAll(5, pullSection)
		time.Sleep(time.Second)
		w.dns.SetDown(true)
		late := w.start(6, pullSection)
		time.Sleep(time.Hour)
		nodes[5].wantFinds(1, 2, 3, 4)
		nodes[5].wantProblem("dns-failing", "the server is down")
		late.wantProblem("dns-no-servers", "0.map-server.example.org")

		w.dns.SetDown(false)
		time.Sleep(11 * time.Second)
		nodes[5].wantFinds(6)
		nodes[5].wantNoProblem()
	})
}

func TestANodeThatMakesTheZoneNeedsNoDNS(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.dns.SetDown(true)
		nodes := w.startAll(3, pullSection+`servers = ["192.0.2.1", "192.0.2.2", "192.0.2.3"]`)
		time.Sleep(time.Second)
		nodes[2].wantFinds(1, 2, 3)
	})
}

func TestANewServerIsNotBelievedWhenItSaysNo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1), rloc(2))
		nodes := w.startAll(4, pullSection)
		time.Sleep(time.Second)
		nodes[3].wantAnswer(host(99), "10.77.0.99/32 natively-forward 0")
		time.Sleep(warmUp)
		nodes[3].wantAnswer(host(99), "10.77.0.99/32 natively-forward 1")
		nodes[3].wantAnswer("203.0.113.1", "203.0.113.1/32 natively-forward 15")

		nodes[1].crash()
		nodes[1].disk = new(decenttest.Disk) // so it cannot tell anyone
		nodes[1].restart()
		for _, asker := range []int{1, 3, 3} {
			nodes[asker].wantFinds(4)
			nodes[asker].wantAnswer(host(99), "10.77.0.99/32 natively-forward 1")
		}
		w.within(time.Minute+time.Second, "registrants notice the restart", func() bool { return nodes[1].held() == nodes[2].held() })
	})
}

func TestARestartedServerGetsItsRegistrationsBackAtOnce(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(4, pullSection)
		time.Sleep(warmUp)
		want := nodes[1].held()
		for range 2 {
			nodes[1].crash()
			nodes[1].restart()
			time.Sleep(10 * oneWay)
			nodes[1].wantHeld(want)
		}
	})
}

func TestReplayingAMembersRegistersChangesNothingEvenAfterARestart(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		var mu sync.Mutex
		var recorded []decenttest.Packet
		w.net.SetTap(func(p decenttest.Packet) {
			mu.Lock()
			defer mu.Unlock()
			if m, ok := decoded(p).(*wire.MapRegister); ok && m.Records[0].TTL > 0 {
				recorded = append(recorded, p)
			}
		})
		w.serve(rloc(1))
		server, client := w.start(1, "eids = []\n"+pullSection), w.start(2, pullSection)
		time.Sleep(2 * time.Minute)
		client.stop()
		w.net.SetTap(nil)
		for _, then := range []func(){func() {}, func() { server.crash(); server.restart() }, func() { time.Sleep(time.Hour) }} {
			then()
			for _, p := range recorded {
				w.net.Send(p)
			}
			time.Sleep(time.Second)
			server.wantHeld("")
		}
	})
}

func decoded(p decenttest.Packet) wire.Message {
	m, _ := wire.Decode(p.Payload)
	return m
}

func TestAMemberRestoredFromABackupGetsBackIn(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		server, client := w.start(1, "eids = []\n"+pullSection), w.start(2, pullSection)
		backup := client.disk.Clone()
		for range 3 { // each start moves its nonces far on
			time.Sleep(time.Second)
			client.crash()
			client.restart()
		}
		time.Sleep(time.Second)
		client.crash()
		client.disk, client.config.RLOCs = backup, []netip.Addr{rloc(22)}
		client.restart()
		time.Sleep(10 * oneWay)
		server.wantHeld("10.77.0.2/32 -> [192.0.2.22]")
	})
}

func TestAShardClipsItsAnswersToWhatItCanVouchFor(t *testing.T) {
	for extra, want := range map[string][2]string{
		"":              {"10.77.9.1/32 -> [192.0.2.5]", "10.77.20.1/32 natively-forward 1"},
		"hash-mask = 8": {"10.77.8.0/22 -> [192.0.2.5]", "10.77.16.0/20 natively-forward 1"},
		`lookup-lengths = { "10.77.0.0/16" = 24 }`: {"10.77.9.0/24 -> [192.0.2.5]", "10.77.20.0/24 natively-forward 1"},
	} {
		simulate(t, func(_ *testing.T, w *world) {
			w.shard()
			nodes := w.startAll(4, "eids = []\n"+pullSection+extra)
			w.start(5, "eids = \"10.77.8.0/22\"\n"+pullSection+extra)
			time.Sleep(warmUp)
			nodes[1].wantAnswer("10.77.9.1", want[0])
			nodes[1].wantAnswer("10.77.20.1", want[1])
		})
	}
}

func TestNamesAndGroupsAreFoundAcrossShards(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.shard()
		nodes := w.startAll(4, "eids = \"233.252.7.7\"\n"+pullSection)
		w.start(5, "eids = [\"'ietf'\", \"02:00:00:00:00:05\"]\n"+pullSection)
		time.Sleep(warmUp)
		for _, name := range []string{"'ietf'", "'ietf.lisp'", "'ietf.a.b'", "'ietf.c'"} {
			nodes[1].wantAnswer(name, "'ietf' -> [192.0.2.5]")
		}
		nodes[1].wantAnswer("'irtf.lisp'", "'irtf.lisp' natively-forward 1")
		nodes[1].wantAnswer("02:00:00:00:00:05", "0200-0000-0005/48 -> [192.0.2.5]")
		nodes[1].wantAnswer("(2.2.2.2,233.252.7.7)", "(*,233.252.7.7/32) -> [192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4]")
	})
}

func TestAMemberLearnsThatItsEIDIsOutsideTheServersOverlay(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		server := w.start(1, pullSection)
		client := w.start(2, "eids = \"10.78.0.2\"\noverlay = \"10.78.0.0/16\"\n"+pullSection)
		time.Sleep(time.Second)
		server.wantHeld("10.77.0.1/32 -> [192.0.2.1]")
		server.wantProblem("eid-not-allowed", "10.78.0.2/32")
		client.wantProblem("registration-refused", "10.78.0.2/32")
	})
}

func TestMembersThatSendAnOlderSchemeStillWorkTogether(t *testing.T) {
	for _, scheme := range []string{"sha1", "sha256", "sha256-128"} {
		simulate(t, func(_ *testing.T, w *world) {
			w.shard()
			nodes := w.startAll(4, pullSection+fmt.Sprintf("hash = \"lispers.net\"\nauth = %q", scheme))
			time.Sleep(time.Second)
			nodes[1].wantFinds(1, 2, 3, 4)
		})
	}
}

func TestThousandsOfMappingsRegisterThroughLoss(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.net.SetFaults(decenttest.Faults{Delay: oneWay, Jitter: 50 * time.Millisecond, Loss: 0.2, Duplication: 0.1})
		w.serve(rloc(1))
		var eids []string
		for n := range 3000 {
			eids = append(eids, fmt.Sprintf("%q", host(n)))
		}
		server := w.start(1, "eids = []\n"+pullSection)
		w.start(2, "eids = ["+strings.Join(eids, ",")+"]\n"+pullSection)
		const nameRecords = 2 + 4 // both names, and the way back to the second from four of its addresses
		complete := func() bool { return server.Status().MappingCount == len(eids)+nameRecords }
		w.within(30*time.Second, "all are registered", complete)
		time.Sleep(10 * time.Minute)
		w.within(0, "all stay registered", complete)
	})
}

func TestDroppingOneAddressOfAServerFromDNSLosesNoMapping(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1), addr("2001:db8::1"))
		server := w.start(1, "eids = []\nrlocs = [\"192.0.2.1\", \"2001:db8::1\"]\n"+pullSection)
		w.start(2, "rlocs = [\"192.0.2.2\", \"2001:db8::2\"]\n"+pullSection)
		time.Sleep(warmUp + 500*time.Millisecond)
		w.serve(rloc(1))
		for range 180 {
			time.Sleep(time.Second)
			server.wantHeld("10.77.0.2/32 -> [192.0.2.2 2001:db8::2]")
		}
	})
}

func TestAServerThatWasCutOffIsNotBelievedWhenItSaysNo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1), rloc(2))
		nodes := w.startAll(4, pullSection)
		time.Sleep(warmUp)
		w.net.Isolate(rloc(1))
		time.Sleep(time.Hour)
		w.net.SetFilter(nil)
		for range 90 {
			time.Sleep(time.Second)
			nodes[4].wantFinds(3)
		}
	})
}

func TestAServerAnnouncesItsRestartFromTheAddressThatItIsKnownBy(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(101))
		server, client := w.start(1, "rlocs = [\"192.0.2.1\", \"192.0.2.101\"]\n"+pullSection), w.start(2, pullSection)
		time.Sleep(time.Second)
		server.crash()
		server.restart()
		time.Sleep(time.Second)
		client.wantFinds(2)
	})
}

func TestAServerWithoutAnOverlayDeniesNothingForLong(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1))
		w.start(1, "overlay = []\neids = []\n"+pullSection)
		client := w.start(2, pullSection)
		time.Sleep(warmUp)
		client.wantAnswer(host(3), "10.77.0.3/32 natively-forward 1")
	})
}

func TestANodeWithADeadLinkRegistersAndLooksUpByItsOther(t *testing.T) {
	for _, system := range []string{pullSection, seeded(1)} {
		simulate(t, func(_ *testing.T, w *world) {
			w.serve(rloc(1))
			server, client := w.start(1, system), w.start(2, "rlocs = [\"192.0.2.2\", \"192.0.2.102\"]\n"+system)
			time.Sleep(time.Second)
			w.net.Isolate(rloc(2))
			time.Sleep(time.Hour)
			client.wantFinds(1)
			server.wantAnswer(host(2), "10.77.0.2/32 -> [192.0.2.2 192.0.2.102]")
		})
	}
}
