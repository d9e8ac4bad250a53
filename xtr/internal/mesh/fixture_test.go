package mesh

import (
	"bytes"
	"log/slog"
	"net/netip"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// A node is a mesh that is not started, so it sends only what a frame calls for.
type node struct {
	*Mesh
	addr    netip.Addr
	network *decenttest.Network
	written []decenttest.Packet
}

func addrOf(host byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, host}) }

// withNodes runs f with three members of a fleet, of which the second relays.
func withNodes(t *testing.T, f func(t *testing.T, a, relay, b *node)) {
	withMembers(t, func() *trust.Community { return nil }, f)
}

func withMembers(t *testing.T, admit func() *trust.Community, f func(t *testing.T, a, relay, b *node)) {
	cryptotest.SetGlobalRandom(t, 1)
	synctest.Test(t, func(t *testing.T) {
		network := decenttest.NewNetwork(1)
		f(t, newNode(t, network, 1, false, admit()), newNode(t, network, 2, true, admit()), newNode(t, network, 3, false, admit()))
	})
}

func newNode(t *testing.T, network *decenttest.Network, host byte, serve bool, community *trust.Community) *node {
	n, domains := &node{addr: addrOf(host), network: network}, []*trust.Domain{trust.NewDomain(trust.NewKey("example-key"), community)}
	endpoint, err := decent.Listen(decent.EndpointConfig{
		RLOCs: []netip.Addr{n.addr}, Network: network, Storage: new(decenttest.Disk), Log: slog.New(slog.DiscardHandler), Domains: domains,
	})
	if err != nil {
		t.Fatal(err)
	}
	sessions := session.New(session.Config{Endpoint: endpoint, Domains: domains, Suite: session.AESGCM, RekeyInterval: time.Hour, RekeyPackets: 1 << 20})
	n.Mesh = New(Config{
		Endpoint: endpoint, Domain: domains[0], Sessions: sessions, Serve: serve, Probed: func([]byte, netip.AddrPort) {},
		Write: func(packet []byte, local netip.Addr, to netip.AddrPort) {
			n.written = append(n.written, decenttest.Packet{From: dataPort(local), To: to, Payload: bytes.Clone(packet)})
		},
	})
	endpoint.Start()
	t.Cleanup(func() {
		sessions.Close()
		endpoint.Close()
	})
	return n
}

func (n *node) keysWith(other *node) *session.Session {
	c := n.config.Sessions.Channel(session.Peer{Domain: n.config.Domain, Addr: other.addr}, wire.EID{})
	c.Hold(0, func(*session.Session) {})
	synctest.Wait()
	return c.Session()
}

// tell hands a frame to another node, and returns what that node sends because of it.
func (n *node) tell(to *node, frame []byte) []decenttest.Packet {
	packet := seal(nil, n.keysWith(to), frame)
	to.written = nil
	to.Receive(packet, dataPort(n.addr), to.addr)
	synctest.Wait()
	return to.written
}

// only returns the frame in the one packet that has been sent, which must be for this node.
func (n *node) only(t *testing.T, sent []decenttest.Packet) []byte {
	t.Helper()
	if len(sent) != 1 || sent[0].To != dataPort(n.addr) {
		t.Fatalf("sent %v", sent)
	}
	frame, _ := n.open(sent[0].Payload)
	return frame
}

func relayFrame(k kind, node netip.Addr, packet []byte) []byte {
	frame := append(make([]byte, RelayHeaderSize), packet...)
	putRelayHeader(frame, k, node)
	return frame
}

func pingFrame() []byte { return []byte{byte(kindPing), 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 1} }

// tunnelPacket looks like a sealed packet of the tunnel, which the mesh does not open.
func tunnelPacket() []byte {
	return append(wire.DataHeader{KeyID: session.KeyID}.Append(nil), "sealed from end to end"...)
}
