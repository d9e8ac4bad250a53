package session

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func offerOf(suite Suite, public []byte, itr netip.Addr) *wire.MapRequest {
	return &wire.MapRequest{
		Probe: true, Nonce: 7, Queries: []wire.Query{{EID: wire.MustParseEID("10.77.0.2")}},
		ITRRLOCs: []wire.Address{wire.SecurityKey{Algorithm: uint8(suite), Keys: [][]byte{public}, Address: wire.IP{Addr: itr}}},
	}
}

func (n *node) ask(to *node, m wire.Message) {
	n.endpoint.Ask(n.domain, m, controlPort(to.addr), n.addr)
	synctest.Wait()
}

func keyInReply(p decenttest.Packet) string {
	key, _ := keyIn(messageOf(p).(*wire.MapReply).Records[0].Locators[0].Address)
	return string(key.Keys[0])
}

func TestOneExchangeKeysBothDirectionsInTheSuiteThatBothCanBear(t *testing.T) {
	for _, c := range [][3]Suite{{AESGCM, AESGCM, AESGCM}, {AESGCM, ChaCha20Poly1305, ChaCha20Poly1305}, {ChaCha20Poly1305, AESGCM, ChaCha20Poly1305}} {
		inCommunity(t, func(w *world) {
			a, b := w.start(1, c[0]), w.start(2, c[1])
			s := w.connect(a, b).Session()
			w.deliver(s, b)
			w.deliver(b.channelTo(a.addr).Session(), a)
			if peers, _ := b.Status(); len(peers) != 1 || peers[0].Suite != c[2] || peers[0].ID != a.endpoint.ID() || b.sessionCount() != 1 {
				w.Errorf("%v: got %+v", c, peers)
			}
			s.remote = s.local
			if err := a.open(sealed(s, nil, 1)); !errors.Is(err, ErrAltered) {
				w.Errorf("a node's own packet: %v", err)
			}
		})
	}
}

func TestExchangesFromBothEndsSurviveABadNetwork(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		w.network.SetFaults(decenttest.Faults{Delay: 200 * time.Millisecond, Jitter: 400 * time.Millisecond, Loss: 0.1, Duplication: 0.5})
		there, back := a.channelTo(b.addr), b.channelTo(a.addr)
		want(there)
		want(back)
		w.pass(10 * time.Second)
		w.deliver(there.Session(), b)
		w.deliver(back.Session(), a)
	})
}

func TestAResponderSendsNothingUnderKeysThatThePeerMayLack(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		w.intercept(a.addr)
		want(a.channelTo(b.addr))
		w.pass(10 * time.Second)
		if s := b.channelTo(a.addr).Session(); s != nil || b.sessionCount() != 1 {
			w.Errorf("in use: %v; %d sessions for one repeated request", s != nil, b.sessionCount())
		}
	})
}

func TestBadOffersMakeNoSession(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		public := a.newKey().PublicKey().Bytes()
		noQuery := offerOf(AESGCM, public, a.addr)
		noQuery.Queries = nil
		for name, m := range map[string]*wire.MapRequest{
			"a key of low order":  offerOf(AESGCM, make([]byte, 32), a.addr),
			"a short key":         offerOf(AESGCM, public[:3], a.addr),
			"an unknown suite":    offerOf(1, public, a.addr),
			"no address":          offerOf(AESGCM, public, netip.Addr{}),
			"another's node RLOC": offerOf(AESGCM, public, wire.NodeRLOC(wire.XTRID{9})),
			"no query":            noQuery,
		} {
			if a.ask(b, m); b.sessionCount() != 0 {
				w.Fatalf("%s made one", name)
			}
		}
		for _, a.domain = range []*trust.Domain{nil, trust.NewDomain(trust.NewKey("another"), nil)} {
			if a.ask(b, offerOf(AESGCM, public, a.addr)); b.sessionCount() != 0 {
				w.Fatal("an outsider made one")
			}
		}
	})
}

func TestAFloodOfOffersIsBoundedAndSparesTheSessionInUse(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		s := w.connect(a, b).Session()
		w.deliver(s, b)
		for range 10 * maxPerPeer {
			a.ask(b, offerOf(AESGCM, a.newKey().PublicKey().Bytes(), a.addr))
			w.pass(20 * time.Millisecond)
		}
		if got := b.sessionCount(); got != 1+maxPerPeer {
			w.Errorf("%d sessions", got)
		}
		if refused := b.drops.Snapshot()[dropExchange]; refused < 5*maxPerPeer {
			w.Errorf("%d refusals are counted", refused)
		}
		w.deliver(s, b)
	})
}

func TestAKeyThatWasOfferedInVainServesForOneSessionAtMost(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		c := w.connect(a, b)
		indexes := map[uint32]bool{c.Session().local: true}
		for range 3 {
			for range 3 { // each draws "keep"
				c.Doubt()
				want(c)
			}
			b.mu.Lock()
			for _, s := range b.all() {
				b.end(s)
			}
			b.mu.Unlock()
			c.Doubt()
			want(c)
			w.deliver(c.Session(), b)
			indexes[c.Session().local] = true
		}
		if len(indexes) != 4 {
			w.Errorf("four sessions have %d keys between them", len(indexes))
		}
	})
}

func TestOnlyTheNodeThatAMappingNamesCanAnswer(t *testing.T) {
	inCommunity(t, func(w *world) {
		a, b := w.pair()
		c := a.Channel(Peer{Domain: a.domain, ID: wire.XTRID{9}, Addr: b.addr}, wire.EID{})
		if want(c); c.Session() != nil {
			w.Error("another did")
		}
	})
}

func TestAMemberCannotFetchTheKeyThatWasSentToAnothersAddress(t *testing.T) {
	inCommunity(t, func(w *world) {
		a, b := w.pair()
		public, anothers := a.newKey().PublicKey().Bytes(), addrOf(3)
		there := w.intercept(anothers)
		a.ask(b, offerOf(AESGCM, public, anothers))
		here := w.intercept(a.addr)
		a.ask(b, offerOf(AESGCM, public, a.addr))
		if keyInReply(<-here) == keyInReply(<-there) {
			w.Error("it has the keys of a session that is taken to be at the other address")
		}
	})
}

func TestAMemberIsOnlyAtTheAddressWhoseRequestItAnswered(t *testing.T) {
	inCommunity(t, func(w *world) {
		a, b := w.pair()
		anothers := addrOf(3)
		a.Channel(Peer{Domain: a.domain, ID: b.endpoint.ID(), Addr: anothers}, wire.EID{})
		c := a.Channel(Peer{Domain: a.domain, ID: b.endpoint.ID(), Addr: b.addr}, wire.EID{})
		replies := w.intercept(a.addr)
		want(c)
		a.endpoint.Deliver((<-replies).Payload, controlPort(anothers), a.addr)
		synctest.Wait()
		if w.deliver(c.Session(), b); c.Session().IsAt(anothers) || a.channelTo(anothers).Session() != nil {
			w.Errorf("it is taken to be at %v", c.Session().Addrs())
		}
	})
}

func TestARequestThatIsRepeatedAcrossAChangeOfNetworkKeyGivesWorkingKeys(t *testing.T) {
	inFleet(t, func(w *world) {
		a, b := w.pair()
		a.domain.SetKeys(networkKey, []trust.Key{trust.NewKey("next")})
		w.intercept(a.addr)
		c := a.channelTo(b.addr)
		want(c)
		b.domain.SetKeys(trust.NewKey("next"), []trust.Key{networkKey})
		b.Recheck()
		w.network.SetFilter(nil)
		w.pass(retryWaits[0])
		w.deliver(c.Session(), b)
	})
}

// The seal is checked before the table's lock is taken.
func TestAReplyThatIsOvertakenMakesNoSession(t *testing.T) {
	for name, overtake := range map[string]func(w *world, a, b *node){
		"Close":        func(_ *world, a, _ *node) { a.Close() },
		"a revocation": func(w *world, a, b *node) { _ = a.endpoint.Revoke(w.admin.Revoke(b.endpoint.ID(), "b")) },
		"a new key": func(_ *world, a, _ *node) {
			a.domain.SetKeys(trust.NewKey("next"), nil)
			a.Recheck()
		},
	} {
		inCommunity(t, func(w *world) {
			a, b := w.pair()
			replies := w.intercept(a.addr)
			want(a.channelTo(b.addr))
			p := <-replies
			arrival := decent.Arrival{Message: messageOf(p), From: p.From, Local: a.addr, Sender: must(a.domain.Open(p.Payload))}
			overtake(w, a, b)
			if a.receive(arrival); a.sessionCount() != 0 {
				w.Errorf("a session was made after %s", name)
			}
		})
	}
}
