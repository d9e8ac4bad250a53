package xtr_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// eachTrust is pushAndPull, for a fleet and for a community.
func eachTrust(t *testing.T, test func(t *testing.T, w *world, settings func(n int) string)) {
	t.Helper()
	t.Run("fleet", func(t *testing.T) {
		pushAndPull(t, func(t *testing.T, w *world, settings string) { test(t, w, func(int) string { return settings }) })
	})
	t.Run("community", func(t *testing.T) {
		pushAndPull(t, func(t *testing.T, w *world, settings string) {
			c := w.community()
			test(t, w, func(n int) string { return settings + c.section(n) })
		})
	})
}

func (w *world) startEach(count int, settings func(n int) string) map[int]*node {
	nodes := map[int]*node{}
	for n := 1; n <= count; n++ {
		nodes[n] = w.start(n, settings(n))
	}
	return nodes
}

// record keeps all packets while f runs.
func (w *world) record(f func()) (packets []decenttest.Packet) {
	w.net.SetTap(func(p decenttest.Packet) { packets = append(packets, p) })
	f()
	w.net.SetTap(nil)
	return packets
}

// controlMessage returns a packet's message, from inside a data packet if need be.
func controlMessage(p decenttest.Packet) wire.Message {
	if p.To.Port() == wire.DataPort && p.From.Port() != wire.ControlPort {
		inner, _ := wire.DecodeDatagram(p.Payload[wire.DataHeaderSize:])
		p.Payload = inner.Payload
	}
	message, _ := trust.CutSeal(p.Payload)
	m, _ := wire.Decode(message)
	return m
}

func TestReplayingOrAlteringAnyControlPacketChangesNothing(t *testing.T) {
	eachTrust(t, func(t *testing.T, w *world, settings func(int) string) {
		var nodes map[int]*node
		// The past has what a replay could bring back: a node that has left, an old
		// address, a withdrawal, subscriptions and restarts.
		past := w.record(func() {
			nodes = w.startEach(6, settings)
			time.Sleep(warmUp)
			nodes[2].wantFinds(5, 6)
			nodes[6].stop()
			nodes[5].stop()
			nodes[5].config.RLOCs = []netip.Addr{rloc(50)}
			nodes[5].restart()
		})
		nodes[1].crash() // what is sent to it meanwhile never arrives, so it would be late, and no replay
		delete(nodes, 6)
		past = append(past, w.record(func() {
			nodes[1].restart()
			time.Sleep(warmUp)
			nodes[3].wantFinds(1, 2, 4)
		})...)
		infoStamps, domain := map[uint64]bool{}, trust.NewDomain(trust.NewKey(networkKey), nil)
		for _, p := range past {
			if _, isInfo := controlMessage(p).(*wire.Info); isInfo {
				sender, _ := domain.Open(p.Payload)
				infoStamps[sender.Stamp] = true
			}
		}
		state := func() (all []string) {
			for n := 1; n <= 5; n++ {
				all = append(all, nodes[n].held())
			}
			return all
		}
		replay := func() {
			before, injected := state(), map[string]bool{}
			answers := w.record(func() {
				for i, p := range past {
					altered, elsewhere, stolen := p, p, p
					altered.Payload = bytes.Clone(p.Payload)
					altered.Payload[i*7%len(p.Payload)] ^= 1 << (i % 8)
					elsewhere.To, stolen.From = netip.AddrPortFrom(rloc(1+i%4), p.To.Port()), controlPort(99)
					for _, each := range []decenttest.Packet{p, altered, elsewhere, stolen} {
						injected[string(each.Payload)] = true
						w.net.Send(each)
					}
					time.Sleep(time.Microsecond)
				}
				time.Sleep(100 * time.Millisecond)
			})
			if after := state(); !slices.Equal(before, after) {
				t.Fatalf("the stores were\n%s\nand are\n%s", strings.Join(before, "\n"), strings.Join(after, "\n"))
			}
			// All that a replay may draw is an acknowledgement or a demand to try again. That goes
			// to the replayer only for an Info-Request, whose sender may be behind a NAT.
			for _, p := range answers {
				if reply, ok := controlMessage(p).(*wire.MapReply); ok && !injected[string(p.Payload)] &&
					(reply.Records[0].EID.Name() != "stale" || p.To.Addr() == rloc(99) && !infoStamps[reply.Nonce]) {
					t.Fatalf("%v answers %v with %s", p.From, p.To, describe(reply))
				}
			}
			nodes[2].wantAnswer(host(5), host(5)+"/32 -> [192.0.2.50]")
			for _, each := range nodes {
				if problems := fmt.Sprint(each.Status().Problems); strings.Contains(problems, "same-identity") {
					t.Fatal(problems)
				}
			}
		}
		replay()
		for _, each := range nodes {
			each.crash()
			each.restart()
		}
		time.Sleep(warmUp)
		replay()
	})
}

func TestAStrangerGetsNoAnswerAtAll(t *testing.T) {
	eachTrust(t, func(_ *testing.T, w *world, settings func(int) string) {
		nodes := w.startEach(4, settings)
		time.Sleep(warmUp)
		stranger := w.router(9, "a wrong key")
		self, about := []wire.Address{wire.IP{Addr: rloc(9)}}, []wire.Query{{EID: eid(host(1))}}
		posing := wire.MapRequest{Queries: []wire.Query{{EID: eid(host(1)), Subscribe: true}}, Sender: &wire.Sender{Site: 0x64636e74 << 32}}
		for _, message := range [][]byte{
			stranger.query(host(1)), stranger.query("233.252.1.1"), stranger.request(posing),
			trust.NewDomain(stranger.key, nil).Seal(stranger.request(posing), trust.Envelope{Stamp: 1, To: trust.AddresseeOf(rloc(1))}),
			stranger.must((&wire.MapRequest{Probe: true, ITRRLOCs: self, Queries: about}).AppendBinary(nil)),
			stranger.must((&wire.MapRequest{SMR: true, ITRRLOCs: self, Queries: about}).AppendBinary(nil)),
			stranger.must((&wire.MapRequest{ITRRLOCs: self, Queries: about}).AppendBinary(nil)),
			stranger.proxyRegister(record(host(9), rloc(9))),
		} {
			stranger.wantSilence(message)
		}
		nodes[1].wantDrops("lookup-not-allowed", 6)
		nodes[1].wantDrops("bad-authentication", 2)
	})
}

func TestALookupIsAnsweredAtOnceAfterItsServerRestarts(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		nodes := w.startAll(2, pullSection)
		asker := w.start(3, "eids = []\n"+pullSection)
		time.Sleep(warmUp)
		asker.wantFinds(2)
		nodes[1].crash()
		nodes[1].restart()
		time.Sleep(time.Second)
		start := time.Now()
		if asker.wantFinds(2); time.Since(start) != 4*oneWay { // one round trip more, to raise its stamps
			t.Errorf("it took %v", time.Since(start))
		}
	})
}

func TestMembersLookUpWithLISPSECAndBelieveNoOtherReply(t *testing.T) { // RFC 9303 §6.4, §6.9
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(9))
		server, asker := w.router(9, networkKey), w.start(1, "eids = []\n"+pullSection+"subscribe = false")
		answer := make(chan string)
		go func() { answer <- asker.ask("10.77.1.1") }()
		var ecm *wire.Encapsulated
		for range 10 { // past the registration of its name
			if ecm, _ = server.receive(time.Second).(*wire.Encapsulated); ecm != nil {
				break
			}
		}
		nonce := decoded(decenttest.Packet{Payload: ecm.Inner.Payload}).(*wire.MapRequest).Nonce
		otk, err := trust.UnwrapOTK(ecm.Security, server.key, nonce)
		if err != nil {
			t.Fatal(err)
		}
		reply := func(key *trust.OTK, vouched string, at int) []byte {
			key, _ = key.Authorize([]wire.EID{eid(vouched)}, false)
			return server.must(key.Protect(wire.MapReply{Nonce: nonce, Records: []wire.Record{record("10.77.0.0/16", rloc(at))}}))
		}
		for _, message := range [][]byte{
			server.must((&wire.MapReply{Nonce: nonce, Records: []wire.Record{record("10.77.1.1", rloc(66))}}).AppendBinary(nil)),
			reply(trust.NewOTK(), "10.77.0.0/16", 66),
			bytes.Replace(reply(otk, "10.77.0.0/16", 65), rloc(65).AsSlice(), rloc(66).AsSlice(), 1),
			reply(otk, "10.77.2.0/24", 66), // an ETR that claims more than its Map-Server allows
			reply(otk, "10.77.1.0/24", 7),
		} {
			server.send(message)
			time.Sleep(time.Millisecond)
		}
		if got := <-answer; got != "10.77.1.1/32 -> [192.0.2.7]" {
			t.Errorf("got %s", got)
		}
		asker.wantDrops("bad-lisp-sec", 3)
	})
}

func TestLISPSECReachesAnETRThatAnswersForItselfOrSaysThatItCannot(t *testing.T) { // RFC 9303 §6.7, §6.8
	standAlone(t, func(t *testing.T, server *node, branch *router) {
		w := server.w
		provider := "key = \"\"\n%s\n[provider]\nmap-servers = \"192.0.2.1\"\nkey = %q\nproxy-reply = false\nlisp-sec = true"
		w.start(2, fmt.Sprintf(provider, `eids = "10.9.2.0/24"`, siteKey))
		itr := w.start(3, fmt.Sprintf(provider, `eids = "10.8.3.0/24"`, "old"))
		branch.wantNotify(branch.seal(wire.MapRegister{Records: []wire.Record{record("10.9.9.0/24", rloc(9))}}))
		time.Sleep(time.Second)
		packets := w.record(func() { itr.wantAnswer("10.9.2.1", "10.9.2.0/24 -> [192.0.2.2]") })
		if reply := decoded(packets[len(packets)-1]).(*wire.MapReply); packets[len(packets)-1].From.Addr() != rloc(2) || reply.Security == nil {
			t.Errorf("the reply is %+v", reply)
		}
		packets = w.record(func() { itr.wantAnswer("10.9.9.1", "10.9.9.0/24 send-map-request 1") })
		security, _ := wire.DecodeReplySecurity(decoded(packets[1]).(*wire.MapReply).Security)
		if auth, _ := wire.DecodeEIDAuth(security.EIDAuth); !auth.CantSign {
			t.Errorf("the EID-AD is %+v", auth)
		}
	})
}

func TestAnETRAnswersWhatItsProviderPassesOnWithAnothersSeal(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		provider := w.router(1, networkKey)
		w.start(2, "[provider]\nmap-servers = \"192.0.2.1\"\nproxy-reply = false")
		provider.receive(time.Second) // its Map-Register
		provider.server = controlPort(2)
		query := provider.query(host(2))
		behind := trust.NewDomain(provider.key, nil).Seal(query, trust.Envelope{Stamp: 1, To: trust.AddresseeOf(rloc(1))})
		inside := decoded(decenttest.Packet{Payload: query}).(*wire.Encapsulated) // as lispers.net has it
		inside.Inner.Payload = append(inside.Inner.Payload, behind[len(query):]...)
		for _, message := range [][]byte{behind, provider.must(inside.AppendBinary(nil))} {
			if reply, ok := provider.exchange(message).(*wire.MapReply); !ok || reply.Records[0].EID != eid(host(2)) {
				t.Errorf("got %+v", reply)
			}
		}
	})
}

func TestASitesNoncesAreSavedSoThatAReplayFailsAfterARestart(t *testing.T) { // RFC 9301 §5.6
	standAlone(t, func(_ *testing.T, server *node, branch *router) {
		register := branch.proxyRegister(record("10.9.0.0/24", rloc(9)))
		branch.wantNotify(register)
		server.crash()
		server.restart()
		branch.wantSilence(register)
		server.wantHeld("")
		branch.register("10.9.0.0/24")
	})
}

func acceptedKey(secret string, id int) xtr.AcceptedKeyConfig {
	return xtr.AcceptedKeyConfig{Key: trust.NewKey(secret), KeyID: id}
}

func TestAKeyChangesInThreeStepsWhileEveryLookupWorks(t *testing.T) {
	eachTrust(t, func(t *testing.T, w *world, settings func(int) string) {
		nodes := w.startEach(4, settings)
		time.Sleep(warmUp)
		const next = "the secret that follows it"
		keyIDs := map[uint8]bool{}
		for step := range 3 {
			for n := 1; n <= 4; n++ {
				c := &nodes[n].config
				switch step {
				case 0:
					c.AcceptedKeys = append(c.AcceptedKeys, acceptedKey(next, 1))
				case 1:
					c.Key, c.KeyID, c.AcceptedKeys[0] = trust.NewKey(next), 1, acceptedKey(networkKey, 0)
				default:
					c.AcceptedKeys = nil
				}
				if err := nodes[n].Reload(*c); err != nil {
					t.Fatal(err)
				}
				clear(keyIDs)
				for _, p := range w.record(func() { time.Sleep(time.Minute) }) {
					if m, ok := controlMessage(p).(*wire.MapRegister); ok {
						keyIDs[m.Auth.KeyID] = true
					}
				}
				for _, each := range nodes {
					each.wantFinds(1, 2, 3, 4)
					each.wantDrops("bad-authentication", 0)
				}
			}
		}
		if len(keyIDs) != 1 || !keyIDs[1] {
			t.Errorf("the Key IDs in use are %v", keyIDs)
		}
	})
}

func TestTwoMachinesWithOneIdentityAreReportedWithoutAStorm(t *testing.T) {
	eachTrust(t, func(t *testing.T, w *world, settings func(int) string) {
		nodes := w.startEach(5, settings)
		time.Sleep(warmUp)
		quiet := len(w.record(func() { time.Sleep(10 * time.Minute) }))
		clone := &node{w: w, config: nodes[5].config, disk: nodes[5].disk.Clone()}
		clone.config.RLOCs = []netip.Addr{rloc(50)}
		clone.restart()
		time.Sleep(30 * time.Second)
		changes := 0
		busy := len(w.record(func() {
			for range 60 {
				nodes[5].wantProblem("same-identity", "192.0.2.50")
				clone.wantProblem("same-identity", "192.0.2.5,")
				if time.Sleep(10 * time.Second); strings.Contains(nodes[1].held()+nodes[2].held()+nodes[3].held()+nodes[4].held(), "192.0.2.50") {
					changes++
				}
			}
		}))
		if nodes[2].wantFinds(5); changes > 0 || busy > 3*quiet {
			t.Errorf("the mapping went to the copy %d times, in %d packets where there were %d", changes, busy, quiet)
		}
		nodes[5].crash()
		time.Sleep(5 * time.Minute)
		nodes[2].wantAnswer(host(5), host(5)+"/32 -> [192.0.2.50]")
	})
}

func TestACopyOfANodeThatHasNoOtherMemberIsReportedToo(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		original := w.start(1, seeded(1))
		clone := &node{w: w, config: original.config, disk: original.disk.Clone()}
		clone.config.RLOCs = []netip.Addr{rloc(2)}
		clone.restart()
		time.Sleep(time.Second)
		original.wantProblem("same-identity", "192.0.2.2")
		clone.wantProblem("same-identity", "192.0.2.1")
	})
}
