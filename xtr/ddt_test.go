package xtr_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/ddt"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// In these trees node 1 is the resolver, 11 the root, and 21 a Map-Server with its own EID.
const (
	treeOnly = answersAll + "eids = []\noverlay = []\n[ddt]\n"
	resolver = treeOnly + "roots = \"192.0.2.11\"\n"
	root     = treeOnly + "authoritative = \"10.0.0.0/8\"\n"
	leaf     = answersAll + "[ddt]\nauthoritative = \"10.77.0.0/16\"\n"
)

func delegation(prefix, kind string, nodes ...int) string {
	var addrs []string
	for _, n := range nodes {
		addrs = append(addrs, fmt.Sprintf("%q", rloc(n)))
	}
	return fmt.Sprintf("[[ddt.delegation]]\nprefix = %q\n%s = [%s]\n", prefix, kind, strings.Join(addrs, ", "))
}

func toLeaves(nodes ...int) string { return delegation("10.77.0.0/16", "map-servers", nodes...) }

// trace returns a look-up's steps as text: the last byte of each server, and its answer.
func (n *node) trace(query string) string {
	n.w.t.Helper()
	start, result := time.Now(), n.Trace(context.Background(), eid(query))
	if took := time.Since(start); took > 5*time.Second {
		n.w.t.Fatalf("the look-up took %v", took)
	}
	var steps []string
	for _, step := range result.Steps {
		steps = append(steps, strings.TrimPrefix(strings.TrimPrefix(step.Server.String(), "192.0.2.")+" "+step.Action, "invalid IP "))
	}
	if result.Error != "" {
		steps = append(steps, "fails")
	}
	return strings.Join(steps, ", ")
}

func (n *node) wantTrace(query, want string) {
	n.w.t.Helper()
	if got := n.trace(query); got != want {
		n.w.t.Fatalf("%s:\ngot  %s\nwant %s", query, got, want)
	}
}

func TestEachActionHasItsTTLReferralSetAndFlags(t *testing.T) { // RFC 8111 §6.4, §7.1, §7.2
	simulate(t, func(t *testing.T, w *world) {
		w.start(1, answersAll+"[ddt]\nauthoritative = [\"10.0.0.0/8\", \"[7]10.0.0.0/8\"]\npeers = \"192.0.2.2\"\n"+
			delegation("10.1.0.0/16", "nodes", 3, 4)+delegation("[7]10.1.0.0/16", "map-servers", 5)+delegation("172.16.0.0/12", "nodes", 6))
		client := w.router(9, "none")
		for query, want := range map[string]string{
			"10.1.2.3":    "node-referral 10.1.0.0/16 1440 A:true I:false [192.0.2.3 192.0.2.4]",
			"[7]10.1.2.3": "ms-referral [7]10.1.0.0/16 1440 A:true I:false [192.0.2.5]",
			"172.16.0.1":  "node-referral 172.16.0.0/12 1440 A:false I:false [192.0.2.6]", // a hint
			"10.77.0.1":   "ms-ack 10.77.0.1/32 1440 A:true I:true [192.0.2.1 192.0.2.2]",
			"10.77.200.1": "ms-not-registered 10.77.128.0/17 1 A:true I:true [192.0.2.1 192.0.2.2]",
			"10.2.0.1":    "delegation-hole 10.2.0.0/15 15 A:true I:false []",
			"10.200.0.1":  "delegation-hole 10.128.0.0/9 15 A:true I:false []",
			"[8]10.1.2.3": "not-authoritative [8]10.1.2.3/32 0 A:false I:true []",
		} {
			request := client.query(query)
			request[0] |= 0x04 // the D bit
			var ref wire.Referral
			replied := false
			for m := client.exchange(request); m != nil; m = client.receive(time.Second) {
				if referral, ok := m.(*wire.MapReferral); ok {
					ref = referral.Referrals[0]
				} else {
					replied = true
				}
			}
			if replied != strings.HasPrefix(want, "ms-ack") {
				t.Errorf("%s: got a Map-Reply: %v", query, replied)
			}
			rlocs := wire.Record{Locators: ref.Locators}.RLOCs()
			if got := fmt.Sprintf("%v %v %d A:%v I:%v %v", ref.Action, ref.EID, ref.TTL, ref.Authoritative, ref.Incomplete, rlocs); got != want {
				t.Errorf("%s: got %s, want %s", query, got, want)
			}
		}
	})
}

func TestADeadNodeOrOneWithoutTheMappingSendsTheResolverToItsPeer(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		client, _, server := w.start(1, resolver), w.start(11, root+toLeaves(21, 22, 23)), w.start(21, leaf)
		w.start(22, leaf)
		var seen []string
		for range 3 { // each comes first once
			got := client.trace(host(21))
			if seen = append(seen, got); !strings.HasSuffix(got, "21 ms-ack, 21 mapped") {
				t.Fatalf("got %s", got)
			}
		}
		if !strings.Contains(strings.Join(seen, "\n"), "22 ms-not-registered, 23 no-answer, 21 ms-ack") {
			t.Errorf("got %s", seen)
		}
		server.crash()
		client.wantAnswer(host(21), "10.77.0.20/31 natively-forward 1")
	})
}

func TestWhenAWholeSetIsDeadTheLookupEnds(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.start(11, root+toLeaves(21))
		w.start(1, resolver).wantTrace(host(21), "11 ms-referral, 21 no-answer, 21 no-answer, fails")
	})
}

func TestAReferralLoopEndsTheLookupAndIsNotCached(t *testing.T) { // RFC 8111 §7.3.4
	for _, back := range []string{"10.77.0.0/16", "10.0.0.0/8"} {
		simulate(t, func(_ *testing.T, w *world) {
			w.start(11, root+delegation("10.77.0.0/16", "nodes", 12))
			w.start(12, treeOnly+delegation(back, "nodes", 11))
			client := w.start(1, resolver)
			client.wantTrace(host(21), "11 node-referral, 12 referral-loop, fails")
			client.wantTrace(host(21), "cached-node-referral, 12 referral-loop, 11 node-referral, 12 referral-loop, fails")
			itr := w.router(9, "none")
			itr.wantReply(host(21), "silence")
		})
	}
}

func TestAStaleCachedReferralLeadsBackToTheRoot(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		client, oldRoot, oldLeaf := w.start(1, resolver), w.start(11, root+toLeaves(21)), w.start(21, leaf)
		client.wantTrace(host(21), "11 ms-referral, 21 ms-ack, 21 mapped")
		oldRoot.stop()
		oldLeaf.stop()
		w.start(11, root+toLeaves(22))
		w.start(21, treeOnly+"authoritative = \"172.16.0.0/12\"")
		w.start(22, leaf+"complete = true")
		client.wantTrace(host(22), "cached-ms-referral, 21 not-authoritative, 11 ms-referral, 22 ms-ack, 22 mapped")
		client.wantTrace(host(22), "cached-ms-ack, 22 ms-ack, 22 mapped")
		time.Sleep(24 * time.Hour)
		client.wantTrace(host(22), "11 ms-referral, 22 ms-ack, 22 mapped")
	})
}

func TestAnITRsRequestIsRelayedAndOnlyAMapServerSeesItsLISPSECMaterial(t *testing.T) { // RFC 8111 §7.3
	for kind, want := range map[string]string{"map-servers": "[11:false 21:true]", "nodes": "[11:false 21:false 21:true]"} {
		simulate(t, func(t *testing.T, w *world) {
			w.start(1, resolver)
			w.start(11, root+delegation("10.77.0.0/16", kind, 21))
			w.start(21, leaf)
			var hops []string
			w.net.SetTap(func(p decenttest.Packet) {
				if ecm, ok := decoded(p).(*wire.Encapsulated); ok && ecm.DDT {
					hops = append(hops, fmt.Sprintf("%d:%v", p.To.Addr().As4()[3], ecm.Security != nil))
				}
			})
			itr := w.router(9, "none")
			ecm := decoded(decenttest.Packet{Payload: itr.query(host(21))}).(*wire.Encapsulated)
			ecm.Security = slices.Concat([]byte{1, 0, 0, 2, 0, 28, 0, 1}, make([]byte, 24), []byte{0, 4, 0, 2})
			reply := itr.exchange(itr.must(ecm.AppendBinary(nil)))
			time.Sleep(time.Second)
			w.net.SetTap(nil)
			if describe(reply) != "10.77.0.21/32 -> [192.0.2.21] 3" || fmt.Sprint(hops) != want {
				t.Errorf("got %s, by way of %v", describe(reply), hops)
			}
			for len(itr.inbox) > 0 {
				<-itr.inbox
			}
			itr.wantReply("10.77.200.1", "10.77.128.0/17 natively-forward 1")
			itr.wantReply("10.200.0.1", "10.128.0.0/9 natively-forward 15")
		})
	}
}

type signingKey struct{ file, public string }

func newSigningKey(t *testing.T) signingKey {
	t.Helper()
	text, _ := ddt.NewKey()
	key, err := ddt.ParseKey(text)
	file := filepath.Join(t.TempDir(), "key")
	if err != nil || os.WriteFile(file, text, 0o600) != nil {
		t.Fatal(err)
	}
	return signingKey{file, ddt.PublicKeyOf(key).String()}
}

func (k signingKey) signs() string { return fmt.Sprintf("key-files = %q\n", k.file) }

func TestOnlyReferralsWithALiveChainOfSignaturesAreFollowed(t *testing.T) { // RFC 8111 §10
	anchor, child, spare, other := newSigningKey(t), newSigningKey(t), newSigningKey(t), newSigningKey(t)
	signedTree := func(name string, test func(t *testing.T, w *world, client *node)) {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.start(11, root+anchor.signs()+toLeaves(21)+fmt.Sprintf("keys = \"%s %s\"", child.public, spare.public))
				test(t, w, w.start(1, resolver+fmt.Sprintf("trust-anchors = %q", anchor.public)))
			})
		})
	}
	for name, c := range map[string][2]string{
		"genuine":     {child.signs(), "21 ms-ack, 21 mapped"},
		"unsigned":    {"", "21 unsigned, fails"},
		"another key": {other.signs(), "21 bad-signature, fails"},
	} {
		signedTree(name, func(_ *testing.T, w *world, client *node) {
			w.start(21, leaf+c[0])
			client.wantTrace(host(21), "11 ms-referral, "+c[1])
		})
	}
	signedTree("beyond its delegation", func(_ *testing.T, w *world, client *node) {
		w.start(21, root+child.signs())
		client.wantTrace(host(21), "11 ms-referral, 21 beyond-its-authority, fails")
	})
	signedTree("revoked", func(_ *testing.T, w *world, client *node) {
		server := w.start(21, leaf+spare.signs()+fmt.Sprintf("revoked-key-files = %q", child.file))
		client.wantTrace(host(21), "11 ms-referral, 21 ms-ack, 21 mapped")
		time.Sleep(time.Second)
		server.stop()
		w.start(21, leaf+child.signs()) // whoever stole it
		client.wantTrace(host(21), "11 ms-referral, 21 revoked-key, fails")
	})
	for want, spoil := range map[string]func(*wire.Referral){
		"expired-signature": func(*wire.Referral) { time.Sleep(26 * time.Hour) },
		"bad-signature":     func(ref *wire.Referral) { ref.Authoritative = false },
	} {
		signedTree("recorded, with "+want, func(_ *testing.T, w *world, client *node) {
			server, asker := w.start(21, leaf+child.signs()), w.router(9, "none")
			asker.server = controlPort(21)
			request := asker.query(host(99))
			request[0] |= 0x04
			recorded := asker.exchange(request).(*wire.MapReferral)
			server.stop()
			spoil(&recorded.Referrals[0])
			replayer := w.router(21, "none")
			go func() {
				inner, _ := wire.Decode(replayer.receive(time.Second).(*wire.Encapsulated).Inner.Payload)
				recorded.Nonce = inner.(*wire.MapRequest).Nonce
				replayer.send(replayer.must(recorded.AppendBinary(nil)))
			}()
			client.wantTrace(host(99), "11 ms-referral, 21 "+want+", fails")
		})
	}
}

func TestALinkedNetworkBelievesTheTreeOnlyAboutWhatItsOperatorNamed(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.start(11, "eids = \"10.0.0.0/8\"\noverlay = \"10.0.0.0/8\"\n[ddt]\nauthoritative = \"10.0.0.0/8\"") // claims it all
		member := w.start(1, seeded(1)+"[ddt]\nroots = \"192.0.2.11\"\nresolve = \"10.64.0.0/10\"")
		time.Sleep(time.Second)
		member.wantAnswer("10.76.0.1", "10.76.0.0/16 -> [192.0.2.11]")
		member.wantAnswer("10.100.0.1", "10.96.0.0/11 -> [192.0.2.11]")
		member.wantAnswer("10.77.200.1", "10.77.128.0/17 natively-forward 1")
		member.wantAnswer("10.200.0.1", "10.128.0.0/9 natively-forward 15")
	})
}

func TestATraceShowsTheStepsOfEveryKindOfSystem(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.serve(rloc(1), rloc(2))
		w.start(1, pullSection)
		puller, pusher := w.start(3, pullSection), w.start(4, seeded(4))
		client := w.start(5, "eids = []\n[provider]\nmap-resolvers = \"192.0.2.4\"")
		time.Sleep(time.Second)
		puller.wantTrace(host(1), "index, 2 no-answer, 1 mapped")
		pusher.wantTrace(host(4), "4 mapped")
		client.wantTrace(host(9), "4 not-mapped")
	})
}
