package xtr_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var cryptoPrefix = netip.MustParsePrefix("fd00:77::/48")

// A community has one admin of its own, and the keys of the nodes that it has invited.
type community struct {
	w       *world
	root    trust.Admin
	members map[int]trust.Admin
}

func (w *world) community() *community {
	return &community{w, trust.Admin{Key: trust.NewPrivateKey()}, map[int]trust.Admin{}}
}

// invite grants node n its own address, and these too.
func (c *community) invite(by trust.Admin, n int, admin bool, more ...wire.EID) {
	key := trust.NewPrivateKey()
	credential, err := by.Issue(trust.Grant{Name: fmt.Sprint("n", n), Key: key.Public(), EIDs: append(more, eid(host(n))), Admin: admin})
	if err != nil {
		c.w.t.Fatalf("%v", err)
	}
	c.members[n] = trust.Admin{Key: key, Credential: credential}
}

// section returns the settings of node n, which is invited if it is new.
func (c *community) section(n int) string {
	if c.members[n].Key.IsZero() {
		c.invite(c.root, n, false)
	}
	return fmt.Sprintf("\n[community]\nadmins = %q\ncrypto-prefix = %q\nnode-key = %q\ngrant = %q\n", c.root.Key.Public(), cryptoPrefix, c.members[n].Key.Reveal(), c.members[n].Credential)
}

func (c *community) start(n int, settings string) *node { return c.w.start(n, settings+c.section(n)) }

func (c *community) startAll(count int, settings string) map[int]*node {
	nodes := map[int]*node{}
	for n := 1; n <= count; n++ {
		nodes[n] = c.start(n, settings)
	}
	time.Sleep(warmUp)
	return nodes
}

func (c *community) revocation(by trust.Admin, n int) trust.Revocation {
	return by.Revoke(c.members[n].Key.Public().ID(), fmt.Sprint("n", n))
}

func (n *node) revoke(r trust.Revocation) {
	n.w.t.Helper()
	if err := n.Revoke(r); err != nil {
		n.w.t.Fatalf("%v", err)
	}
}

func (n *node) finds(other int) bool { return strings.Contains(n.ask(host(other)), "->") }

// pushAndPull runs a test in a seed-group, and in a pull system on nodes 1 to 4.
func pushAndPull(t *testing.T, test func(t *testing.T, w *world, settings string)) {
	t.Helper()
	for name, settings := range map[string]string{"push": seeded(1), "pull": pullSection} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.shard()
				test(t, w, settings)
			})
		})
	}
}

func TestMembersFindEachOthersAddressesNamesAndKeys(t *testing.T) {
	pushAndPull(t, func(t *testing.T, w *world, settings string) {
		c := w.community()
		nodes := c.startAll(4, "overlay = [\"10.77.0.0/16\", \"fd00:77::/48\"]\n"+settings)
		c.section(5)
		key := c.members[5].Key.Public()
		crypto := key.CryptoEID(cryptoPrefix)
		c.start(5, fmt.Sprintf("overlay = [\"10.77.0.0/16\", \"fd00:77::/48\"]\neids = [%q, %q]\n", host(5), crypto)+settings)
		for range 2 { // the second time after they have only been renewed
			time.Sleep(time.Second)
			nodes[2].wantFinds(1, 3, 4, 5)
			nodes[2].wantAnswer("'n5'", "'n5' -> [192.0.2.5]")
			nodes[2].wantAnswer(crypto.String(), crypto.String()+"/128 -> [192.0.2.5]")
			published := key.HashRecord(cryptoPrefix, 3)
			if answer, err := nodes[2].System().Resolve(t.Context(), published.EID); err != nil || !answer.Record.Equal(published) {
				t.Fatalf("the Hash-EID gives %+v, %v", answer, err)
			}
			time.Sleep(10 * time.Minute)
		}
		for _, each := range nodes {
			each.wantNoProblem()
		}
	})
}

func TestAMemberCannotRegisterAnothersAddressOrName(t *testing.T) {
	pushAndPull(t, func(t *testing.T, w *world, settings string) {
		c := w.community()
		nodes := c.startAll(5, settings)
		c.start(6, fmt.Sprintf("eids = [%q, %q, \"'n5'\", \"10.77.0.0/24\"]\n", host(6), host(5))+settings).wantProblem("eid-not-granted", host(5))
		time.Sleep(time.Second)
		var refusals uint64
		for n := 1; n <= 4; n++ {
			nodes[n].wantFinds(5, 6)
			nodes[n].wantAnswer("'n5'", "'n5' -> [192.0.2.5]")
			if count := nodes[n].Status().Drops["eid-not-granted"]; count > 0 {
				nodes[n].wantProblem("eid-not-granted", `"n6"`)
				refusals += count
			}
		}
		if nodes[1].finds(99) || refusals < 3 {
			t.Errorf("%d refusals, and the subnet gives %s", refusals, nodes[1].ask(host(99)))
		}
	})
}

func TestTheSharedKeyAloneOpensNothingInACommunity(t *testing.T) {
	pushAndPull(t, func(t *testing.T, w *world, settings string) {
		nodes := w.community().startAll(4, settings)
		unsigned, selfMade := w.start(5, settings), w.community().start(6, settings)
		time.Sleep(5 * time.Second)
		if nodes[1].finds(5) || nodes[1].finds(6) || unsigned.finds(1) || selfMade.finds(1) {
			t.Errorf("got %q and %q", nodes[1].held(), unsigned.ask(host(1)))
		}
		if !slices.ContainsFunc(upTo(4), func(n int) bool { return nodes[n].Status().Drops["not-a-member"] > 0 }) {
			t.Error("nobody has counted them")
		}
	})
}

// A forger is a member that serves a shard, and answers with whatever a test says.
func (c *community) forger(n int, forge func(own *trust.Community, asked wire.EID) wire.Record) {
	c.section(n)
	own, err := trust.NewCommunity(trust.CommunityConfig{Admins: []trust.PublicKey{c.root.Key.Public()}, Key: c.members[n].Key, Credential: c.members[n].Credential})
	if err != nil {
		c.w.t.Fatalf("%v", err)
	}
	r, done := c.w.router(n, networkKey), make(chan struct{})
	c.w.t.Cleanup(func() { close(done) })
	go func() {
		for {
			var raw []byte
			select {
			case raw = <-r.inbox:
			case <-done:
				return
			}
			ecm, isLookup := decoded(decenttest.Packet{Payload: raw}).(*wire.Encapsulated)
			if !isLookup {
				continue
			}
			asked := decoded(decenttest.Packet{Payload: ecm.Inner.Payload}).(*wire.MapRequest)
			rec := forge(own, asked.Queries[0].EID)
			otk, _ := trust.UnwrapOTK(ecm.Security, r.key, asked.Nonce)
			otk, _ = otk.Authorize([]wire.EID{rec.EID}, false)
			r.server = netip.AddrPortFrom(wire.IPs(asked.ITRRLOCs[0])[0], wire.ControlPort)
			r.send(trust.NewDomain(r.key, own).Seal(r.must(otk.Protect(wire.MapReply{Nonce: asked.Nonce, Records: []wire.Record{rec}})), trust.Envelope{ID: own.Self().ID}))
		}
	}()
}

func signed(own *trust.Community, rec wire.Record) wire.Record {
	proof, _ := own.Prove(rec, 1, false)
	rec.Locators = append(rec.Locators, proof, wire.AnnexCredential.Locator([]byte(own.Self().Credential)))
	return rec
}

func TestAMemberThatServesAShardCannotForgeAnothersMapping(t *testing.T) {
	var genuine wire.Record
	for name, forge := range map[string]func(*trust.Community, wire.EID) wire.Record{
		"unsigned":          func(*trust.Community, wire.EID) wire.Record { return record(host(2), rloc(9)) },
		"under its own key": func(own *trust.Community, _ wire.EID) wire.Record { return signed(own, record(host(2), rloc(9))) },
		"its own, relabelled": func(own *trust.Community, asked wire.EID) wire.Record {
			rec := signed(own, record(host(9), rloc(9)))
			rec.EID = asked
			return rec
		},
		"other locators beside the owner's proof": func(*trust.Community, wire.EID) wire.Record {
			rec := genuine
			rec.Locators = slices.Concat(record(host(2), rloc(9)).Locators, genuine.Locators[1:])
			return rec
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				w.serve(rloc(1), rloc(9))
				c := w.community()
				nodes := c.startAll(3, pullSection)
				answer, _ := nodes[1].System().Resolve(t.Context(), eid(host(2)))
				genuine = answer.Record
				c.forger(9, forge)
				time.Sleep(time.Minute)
				for range 4 { // the servers take turns
					nodes[3].wantFinds(2)
				}
				if !strings.Contains(name, "owner's proof") { // that one is not refused, but put right
					nodes[3].wantProblem("forged-mapping", "192.0.2.9")
					nodes[3].wantDrops("forged-mapping", 1)
				}
			})
		})
	}
}

func TestARevocationSpreadsIsSavedAndReachesANodeThatWasOffline(t *testing.T) {
	pushAndPull(t, func(t *testing.T, w *world, settings string) {
		c := w.community()
		nodes := c.startAll(8, settings)
		knows := func(n int) bool { return len(nodes[n].Status().Community.Revoked) == 1 }
		nodes[7].crash()
		w.net.SetFaults(decenttest.Faults{Delay: oneWay, Loss: 0.1})
		nodes[5].revoke(c.revocation(c.root, 8))
		w.within(5*time.Second, "all know", func() bool { return !slices.ContainsFunc(upTo(6), func(n int) bool { return !knows(n) }) })
		w.net.SetFaults(decenttest.Faults{Delay: oneWay})
		time.Sleep(2 * time.Minute)
		nodes[8].wantProblem("revoked", "revoked")

		nodes[7].restart()
		w.within(time.Second, "it learns on its return", func() bool { return knows(7) })
		for _, each := range nodes {
			each.crash()
		}
		c.members[8] = trust.Admin{Key: c.members[8].Key} // the same key, under a new grant
		credential, _ := c.root.Issue(trust.Grant{Name: "again", Key: c.members[8].Key.Public(), EIDs: []wire.EID{eid(host(8))}})
		c.members[8] = trust.Admin{Key: c.members[8].Key, Credential: credential}
		for n := 1; n <= 7; n++ {
			if nodes[n].restart(); !knows(n) {
				t.Fatalf("node %d has forgotten", n)
			}
		}
		again := c.start(8, settings)
		time.Sleep(warmUp)
		if nodes[2].wantFinds(1, 7); nodes[2].finds(8) || again.finds(2) {
			t.Errorf("got %s and %s", nodes[2].ask(host(8)), again.ask(host(2)))
		}
	})
}

func TestAnyAdminInvitesAndRevokesAndOnlyAdminsDo(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		c := w.community()
		c.invite(c.root, 2, true)
		c.invite(c.members[2], 3, false)
		c.invite(c.root, 4, false)
		c.invite(c.members[4], 9, false)
		nodes := c.startAll(5, seeded(1))
		nodes[1].wantFinds(2, 3, 4, 5)
		if _, err := loadConfig(fmt.Sprintf("key = %q\n", networkKey) + seeded(1) + c.section(9)); err == nil || nodes[4].Revoke(c.revocation(c.members[4], 5)) == nil {
			t.Error("a plain member can invite or revoke")
		}
		nodes[2].revoke(c.revocation(c.members[2], 4))
		w.within(time.Second, "node 4 is out", func() bool { return !nodes[1].finds(4) })

		nodes[1].revoke(c.revocation(c.root, 2))
		w.within(time.Second, "an admin is out with its invitees", func() bool { return !nodes[5].finds(2) && !nodes[5].finds(3) })
		if nodes[5].Revoke(c.revocation(c.members[2], 1)) == nil || nodes[5].finds(4) {
			t.Error("a revoked admin can revoke, or its earlier word no longer holds")
		}
	})
}

func TestARegistrarRegistersPublicKeysUnderItsOwnKeyAndNothingElse(t *testing.T) { // RFC 9962 §4.3
	simulate(t, func(t *testing.T, w *world) {
		c := w.community()
		c.start(1, seeded(1)+"[[site]]\nname = \"keys\"\nkey = \"the registrar's\"\nregistrar = true\n")
		other, registrar := c.start(2, seeded(1)), w.router(9, "the registrar's")
		time.Sleep(2 * time.Second)
		genuine, wrong := trust.NewPrivateKey().Public().HashRecord(cryptoPrefix, 3), trust.NewPrivateKey().Public().HashRecord(cryptoPrefix, 3)
		wrong.EID = genuine.EID
		registrar.wantNotify(registrar.proxyRegister(genuine))
		registrar.wantSilence(registrar.proxyRegister(wrong))
		registrar.wantSilence(registrar.proxyRegister(record(host(9), rloc(9))))
		if answer, err := other.System().Resolve(t.Context(), genuine.EID); err != nil || !answer.Record.Equal(genuine) {
			t.Errorf("got %+v, %v", answer, err)
		}
	})
}

func TestAMemberSignsForItsSitesWithinItsOwnGrant(t *testing.T) {
	pushAndPull(t, func(t *testing.T, w *world, settings string) {
		c := w.community()
		c.invite(c.root, 5, false, eid("10.77.9.0/24"))
		nodes := c.startAll(4, settings)
		c.start(5, settings+"[[site]]\nname = \"branch\"\nkey = \"its own\"\neids = \"10.77.8.0/23\"\n")
		branch := w.router(9, "its own")
		branch.server = controlPort(5)
		branch.register("10.77.9.1", "10.77.8.1")
		time.Sleep(time.Second)
		if nodes[1].wantAnswer("10.77.9.1", "10.77.9.1/32 -> [192.0.2.9]"); strings.Contains(nodes[1].ask("10.77.8.1"), "->") {
			t.Error("it has registered outside its member's grant")
		}
		if reply, _ := branch.exchange(branch.query(host(2))).(*wire.MapReply); reply == nil || len(reply.Records[0].Locators) != 1 {
			t.Errorf("a site gets %+v, want the locator alone", reply)
		}
	})
}

func TestTenIdleMembersOfACommunityEachSendUnder10MBADay(t *testing.T) {
	skipIfShort(t)
	simulate(t, func(t *testing.T, w *world) {
		c, sent, largest := w.community(), map[netip.Addr]int{}, 0
		w.net.SetTap(func(p decenttest.Packet) {
			largest = max(largest, p.Size())
		})
		for n := 1; n <= 10; n++ {
			c.section(n)
			c.start(n, fmt.Sprintf("overlay = [\"10.77.0.0/16\", %q]\neids = [%q, %q]\n", cryptoPrefix, host(n), c.members[n].Key.Public().CryptoEID(cryptoPrefix))+seeded(1))
		}
		time.Sleep(5 * time.Minute)
		w.net.SetTap(func(p decenttest.Packet) { sent[p.From.Addr()] += p.Size() })
		time.Sleep(time.Hour)
		w.net.SetTap(nil)
		most := 0
		for _, bytes := range sent {
			most = max(most, 24*bytes)
		}
		if t.Logf("the busiest sends %.2f MB a day, by one hour; the largest packet has %d bytes", float64(most)/1e6, largest); most >= 10e6 || largest > 1280 {
			t.Fail()
		}
	})
}
