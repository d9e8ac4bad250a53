package xtr_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const wideOverlay = "overlay = [\"10.77.0.0/16\", \"10.9.0.0/16\"]\n"

// eachSystem runs a test on four members, of which the first has the sites, in a
// pull and in a push system.
func eachSystem(t *testing.T, test func(t *testing.T, w *world, members map[int]*node)) {
	t.Helper()
	for name, section := range map[string]string{"pull": pullSection + `lookup-lengths = { "10.9.0.0/16" = 24 }`, "push": seeded(1)} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.shard()
				members := map[int]*node{1: w.start(1, wideOverlay+section+sites)}
				for n := 2; n <= 4; n++ {
					members[n] = w.start(n, wideOverlay+section)
				}
				time.Sleep(warmUp)
				test(t, w, members)
			})
		})
	}
}

func TestAMemberCarriesASitesMappingsAndResolvesForIt(t *testing.T) {
	eachSystem(t, func(t *testing.T, w *world, members map[int]*node) {
		branch := w.router(9, siteKey)
		for n := range 8 {
			branch.register(fmt.Sprintf("10.9.%d.0/24", n))
		}
		time.Sleep(time.Second)
		for n := 1; n <= 4; n++ {
			branch.wantReply(host(n), fmt.Sprintf("%s/32 -> [%v] 3", host(n), rloc(n)))
		}
		branch.wantNotify(branch.proxyRegister(withdrawn(record("10.9.0.0/24"))))
		time.Sleep(time.Second)
		members[3].wantAnswer("10.9.0.1", "10.9.0.0/24 natively-forward 1")
		for n := 1; n < 8; n++ {
			members[3].wantAnswer(fmt.Sprintf("10.9.%d.1", n), fmt.Sprintf("10.9.%d.0/24 -> [192.0.2.9]", n))
		}
		time.Sleep(3 * time.Minute) // the site has fallen silent
		for n, member := range members {
			if member.holds("10.9.1.0/24") {
				t.Errorf("member %d still holds %s", n, member.held())
			}
		}
	})
}

func TestTwoRoutersOfASiteStayMergedAcrossTheSystem(t *testing.T) {
	eachSystem(t, func(_ *testing.T, w *world, members map[int]*node) {
		for _, r := range []*router{w.router(9, siteKey), w.router(19, siteKey)} {
			r.wantNotify(r.seal(wire.MapRegister{ProxyReply: true, Merge: true, Records: []wire.Record{record("10.9.0.0/24", r.addr.Addr())}}))
		}
		time.Sleep(time.Second)
		members[3].wantAnswer("10.9.0.1", "10.9.0.0/24 -> [192.0.2.9 192.0.2.19]")
	})
}

func TestAProvidersClientIsAnOutsideRouterOfAnyMember(t *testing.T) {
	for name, settings := range map[string]string{
		"with a site's key":     `key = "the branch's secret"`,
		"with the members' key": "",
		"answering for itself":  "key = \"the branch's secret\"\nproxy-reply = false",
		"subscribing":           "key = \"the branch's secret\"\nsubscribe = true",
		"to the letter of 9301": "key = \"the branch's secret\"\nauth = \"sha256-128\"",
	} {
		t.Run(name, func(t *testing.T) {
			eachSystem(t, func(t *testing.T, w *world, members map[int]*node) {
				client := w.start(9, "eids = \"10.9.5.0/24\"\n[provider]\nmap-servers = \"192.0.2.1\"\n"+settings)
				time.Sleep(10 * time.Minute)
				client.wantFinds(1, 2, 3, 4)
				client.wantNoProblem()
				for _, member := range members {
					member.wantAnswer("10.9.5.1", "10.9.5.0/24 -> [192.0.2.9]")
				}
				client.stop()
				time.Sleep(time.Second)
				if result, err := members[2].Lookup(t.Context(), eid("10.9.5.1")); err != nil || result.Mapped {
					t.Errorf("after a clean stop, got %+v, %v", result, err)
				}
			})
		})
	}
}

func TestARegisterIsRepeatedWithBackoffUntilAMapNotifyComes(t *testing.T) { // RFC 9301 §5.7
	simulate(t, func(t *testing.T, w *world) {
		provider, start := w.router(1, networkKey), time.Now()
		client := w.start(2, "[provider]\nmap-servers = \"192.0.2.1\"")
		var m *wire.MapRegister
		for _, second := range []time.Duration{0, 1, 3, 7, 15} {
			previous := m
			m = provider.receive(time.Minute).(*wire.MapRegister)
			if at := time.Since(start) - oneWay; at != second*time.Second || previous != nil && m.Nonce <= previous.Nonce {
				t.Fatalf("want a higher nonce at %d s, got %d at %v", second, m.Nonce, at)
			}
		}
		if !m.ProxyReply || m.Sender == nil || m.Auth.Algorithm != wire.AlgorithmSHA256HKDF {
			t.Errorf("got %+v", m)
		}
		client.wantProblem("server-silent", "192.0.2.1 has never confirmed")

		provider.server = controlPort(2)
		provider.send(provider.must(provider.key.SealNotify(wire.MapNotify{Nonce: m.Nonce, Records: m.Records}, provider.scheme)))
		if again := provider.receive(25 * time.Second); again != nil {
			t.Errorf("it still repeats: %+v", again)
		}
		if state := client.Status().Registrations[0].State; state != "registered" {
			t.Errorf("it is %s", state)
		}
	})
}

func TestAReplyForAnotherEIDIsNotTakenAtItsWord(t *testing.T) {
	for want, wrong := range map[string]wire.Record{
		"10.200.0.1/32 natively-forward 15":               {EID: eid("11.128.0.0/9"), TTL: 15, Action: wire.NativelyForward},
		"look up 10.200.0.1/32: no answer from 192.0.2.1": record("11.128.0.0/9", rloc(66)),
	} {
		simulate(t, func(_ *testing.T, w *world) {
			provider := w.router(1, networkKey)
			provider.server = controlPort(2)
			client := w.start(2, "eids = []\n[provider]\nmap-resolvers = \"192.0.2.1\"")
			go func() {
				request, _ := wire.Decode(provider.receive(time.Second).(*wire.Encapsulated).Inner.Payload)
				provider.send(provider.must((&wire.MapReply{Nonce: request.(*wire.MapRequest).Nonce, Records: []wire.Record{wrong}}).AppendBinary(nil)))
			}()
			client.wantAnswer("10.200.0.1", want)
		})
	}
}

func TestARouterWithTheMembersKeyThatMeetsNoChallengeIsReported(t *testing.T) {
	standAlone(t, func(t *testing.T, server *node, _ *router) {
		foreign := server.w.router(8, networkKey)
		if got := describe(foreign.exchange(foreign.proxyRegister(record(host(8), rloc(8))))); !strings.Contains(got, "'challenge'") {
			t.Errorf("got %s", got)
		}
		server.wantHeld("")
		server.wantProblem("not-a-site", "192.0.2.8")
	})
}

func TestAnOlderServerIsNotAskedToMergeAHost(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		server := w.router(1, networkKey)
		w.start(2, pullSection+`auth = "sha256"`)
		if m := server.receive(time.Second).(*wire.MapRegister); m.Merge || len(m.Auth.MAC) != 32 {
			t.Errorf("got %+v", m)
		}
	})
}

func TestAProvidersClientCarriesAndResolvesForItsOwnSites(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		provider := w.start(2, "overlay = \"10.0.0.0/8\"\neids = \"10.5.0.1\"\n")
		w.start(1, "[provider]\nmap-servers = \"192.0.2.2\"\n"+sites)
		first := w.router(9, siteKey)
		for _, r := range []*router{first, w.router(19, siteKey)} {
			r.wantNotify(r.seal(wire.MapRegister{ProxyReply: true, Merge: true, Records: []wire.Record{record("10.9.0.0/24", r.addr.Addr())}}))
		}
		first.wantReply("10.5.0.1", "10.5.0.1/32 -> [192.0.2.2] 3")
		provider.wantAnswer("10.9.0.1", "10.9.0.0/24 -> [192.0.2.9 192.0.2.19]")
		first.wantNotify(first.proxyRegister(withdrawn(record("10.9.0.0/24"))))
		time.Sleep(time.Second)
		provider.wantAnswer("10.9.0.1", "10.9.0.0/24 -> [192.0.2.19]")
	})
}

func TestAMemberRefusesARecordThatItCouldNotPassOnInOnePacket(t *testing.T) {
	eachSystem(t, func(_ *testing.T, w *world, members map[int]*node) {
		branch := w.router(9, siteKey)
		branch.wantSilence(branch.proxyRegister(record("10.9.0.0/24", slices.Repeat([]netip.Addr{addr("2001:db8::9")}, 49)...)))
		members[1].wantDrops("eid-not-allowed", 1)
	})
}
