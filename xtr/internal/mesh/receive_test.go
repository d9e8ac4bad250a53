package mesh

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

func TestAPingIsAnsweredOnceWithWhereItCameFrom(t *testing.T) {
	withNodes(t, func(t *testing.T, a, relay, _ *node) {
		packet := seal(nil, a.keysWith(relay), append(pingFrame(), "a later release's field"...))
		for range 2 {
			relay.Receive(bytes.Clone(packet), dataPort(a.addr), relay.addr)
		}
		pong := a.only(t, relay.written)
		if f := fieldsOf(pong); kind(pong[0]) != kindPong || f.u64() != 7 || f.u8() != pongRelays || f.addr() != dataPort(a.addr) || f.addr().IsValid() || !f.ok {
			t.Errorf("got %x", pong)
		}
	})
}

func TestARelayPassesAPacketOnUnchangedAndNamesItsSender(t *testing.T) {
	withNodes(t, func(t *testing.T, a, relay, b *node) {
		b.tell(relay, pingFrame())
		sent := a.tell(relay, relayFrame(kindForward, b.self, tunnelPacket()))
		if len(sent) != 1 || sent[0].To != dataPort(b.addr) || len(sent[0].Payload) != len(tunnelPacket())+RelayOverhead {
			t.Fatalf("sent %v", sent)
		}
		if packet, source := b.Receive(sent[0].Payload, sent[0].From, b.addr); !bytes.Equal(packet, tunnelPacket()) || source != a.self {
			t.Errorf("got %q from %v", packet, source)
		}
	})
}

func TestARelayDropsWhatHasWaitedTooLongForKeys(t *testing.T) {
	for outage, want := range map[time.Duration]int{100 * time.Millisecond: 1, 2 * time.Second: 0} {
		withNodes(t, func(t *testing.T, a, relay, b *node) {
			keys := relay.config.Sessions.Channel(session.Peer{Domain: relay.config.Domain, Addr: b.addr}, wire.EID{})
			relay.network.Isolate(b.addr)
			relay.forwardLater(keys, relayFrame(kindForwarded, a.self, tunnelPacket()), Route{Local: relay.addr, To: dataPort(b.addr)})
			time.Sleep(outage)
			relay.network.SetFilter(nil)
			time.Sleep(time.Second)
			synctest.Wait()
			if keys.Session() == nil || len(relay.written) != want {
				t.Errorf("after an outage of %v: keys: %v; %d packets sent, want %d", outage, keys.Session() != nil, len(relay.written), want)
			}
		})
	}
}

func TestOnlyARegistrationIsDroppedByItsSenderForWantOfKeys(t *testing.T) {
	for _, c := range []struct {
		message wire.Type
		outage  time.Duration
		want    int
	}{{wire.TypeMapRegister, 100 * time.Millisecond, 1}, {wire.TypeMapRegister, 2 * time.Second, 0}, {wire.TypeMapNotify, 2 * time.Second, 1}} {
		withNodes(t, func(t *testing.T, a, relay, b *node) {
			a.mu.Lock()
			by := Route{Local: a.addr, To: dataPort(relay.addr), Relay: a.link(relay.addr)}
			keys := by.Relay.keys()
			a.mu.Unlock()
			a.network.Isolate(relay.addr)
			a.relayControl(by, outgoing{[]byte{byte(c.message) << 4}, dataPort(a.addr), dataPort(b.addr)})
			time.Sleep(c.outage)
			a.network.SetFilter(nil)
			time.Sleep(time.Second)
			synctest.Wait()
			if keys.Session() == nil || len(a.written) != c.want {
				t.Errorf("%+v: keys: %v; %d packets sent", c, keys.Session() != nil, len(a.written))
			}
		})
	}
}

func TestARelayRefusesStrangersAndSoDoesANodeThatDoesNotServe(t *testing.T) {
	withNodes(t, func(t *testing.T, a, relay, b *node) {
		relay.tell(b, pingFrame())
		for _, c := range []struct {
			via *node
			to  netip.Addr
		}{{relay, addrOf(9)}, {relay, wire.NodeRLOC(wire.XTRID{9})}, {b, relay.self}} {
			if got := a.only(t, a.tell(c.via, relayFrame(kindForward, c.to, tunnelPacket()))); !bytes.Equal(got, relayFrame(kindRefused, c.to, nil)) {
				t.Errorf("to %v: got %x", c.to, got)
			}
		}
	})
}

func TestARelayCannotPassCleartextToTheTunnel(t *testing.T) {
	withNodes(t, func(t *testing.T, a, relay, b *node) {
		inClear := append(wire.DataHeader{}.Append(nil), "an inner packet"...)
		if packet, _ := b.Receive(seal(nil, relay.keysWith(b), relayFrame(kindForwarded, a.self, inClear)), dataPort(relay.addr), b.addr); packet != nil {
			t.Errorf("got %q", packet)
		}
	})
}

func TestAMemberOfACommunityCannotDrawAnothersRouteToItself(t *testing.T) {
	admin := trust.Admin{Key: trust.NewPrivateKey()}
	admit := func() *trust.Community {
		key := trust.NewPrivateKey()
		credential, err := admin.Issue(trust.Grant{Name: "member", Key: key.Public()})
		if err != nil {
			t.Fatal(err)
		}
		community, err := trust.NewCommunity(trust.CommunityConfig{Admins: []trust.PublicKey{admin.Key.Public()}, Key: key, Credential: credential})
		if err != nil {
			t.Fatal(err)
		}
		return community
	}
	withMembers(t, admit, func(t *testing.T, a, liar, b *node) {
		reply, _ := (&wire.MapReply{}).AppendBinary(nil)
		pass := func(source, from netip.Addr, message []byte) {
			frame := liar.controlFrame(outgoing{message, netip.AddrPortFrom(from, wire.ControlPort), netip.AddrPortFrom(b.addr, wire.ControlPort)}, false)
			liar.tell(b, relayFrame(kindForwarded, source, slices.Concat(clearHeader, frame)))
		}
		isDrawn := func(addr netip.Addr) bool {
			route := b.Link(addr).route.Load()
			return route != nil && route.Relay != nil
		}
		sealedBy := func(n *node) []byte { return n.config.Endpoint.Seal(n.config.Domain, reply, b.addr) }
		b.Link(a.addr)
		pass(a.self, a.self, reply)
		pass(a.self, a.self, sealedBy(liar))
		if pass(liar.self, a.addr, sealedBy(liar)); isDrawn(a.self) || isDrawn(a.addr) {
			t.Fatal("a forgery has changed a route")
		}
		genuine := sealedBy(a)
		if pass(a.self, a.self, genuine); !isDrawn(a.self) {
			t.Fatal("what was really relayed has not")
		}
		a.tell(b, pingFrame())
		time.Sleep(time.Minute)
		if pass(a.self, a.self, genuine); isDrawn(a.self) {
			t.Error("a replay has")
		}
	})
}

func TestNoTruncatedFrameIsAnswered(t *testing.T) {
	withNodes(t, func(t *testing.T, a, relay, _ *node) {
		for _, frame := range [][]byte{pingFrame(), a.callFrame(callAnswer), relayFrame(kindForward, addrOf(9), nil)} {
			for size := range len(frame) {
				if sent := a.tell(relay, frame[:size]); len(sent) > 0 {
					t.Errorf("%x was", frame[:size])
				}
			}
			if len(a.tell(relay, frame)) == 0 {
				t.Errorf("the whole of %x was not", frame)
			}
		}
	})
}

// FuzzMeshFrames has a member send its input as a frame: straight, and as if relayed.
func FuzzMeshFrames(f *testing.F) {
	list := []netip.AddrPort{dataPort(addrOf(1)), netip.MustParseAddrPort("[2001:db8::1]:4341")}
	f.Add(pingFrame())
	f.Add(appendAddr(appendAddr(append([]byte{byte(kindPong)}, make([]byte, 9)...), list[0]), list[1]))
	f.Add(appendAddrs([]byte{byte(kindCall), callAnswer | callMoved}, list))
	f.Add(append(appendAddr(appendAddr(appendAddrs([]byte{byte(kindControl)}, list), list[0]), dataPort(addrOf(2))), 0xf0, 0, 0, 0))
	for _, k := range []kind{kindForward, kindForwarded, kindRefused} {
		f.Add(relayFrame(k, wire.NodeRLOC(wire.XTRID{9}), tunnelPacket()))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) > 0 {
			addrs := fieldsOf(frame).addrs()
			if again := fieldsOf(appendAddrs([]byte{0}, addrs)).addrs(); !slices.Equal(again, addrs) {
				t.Errorf("%v came back as %v", addrs, again)
			}
		}
		withNodes(t, func(t *testing.T, a, relay, b *node) {
			for _, each := range [][]byte{
				frame,
				relayFrame(kindForwarded, b.self, slices.Concat(clearHeader, frame)),
				relayFrame(kindForwarded, b.self, seal(nil, b.keysWith(relay), frame)),
			} {
				if sent := a.tell(relay, each); len(sent) > 1+maxAddresses {
					t.Errorf("%d packets in answer to one", len(sent))
				}
			}
			if len(a.tell(relay, pingFrame())) != 1 {
				t.Error("a ping is no longer answered")
			}
		})
	})
}
