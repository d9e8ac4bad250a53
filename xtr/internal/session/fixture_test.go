package session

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
)

const (
	rekeyInterval = 2 * time.Minute
	rekeyPackets  = 5000
)

var (
	networkKey = trust.NewKey("example-key")
	header     = wire.DataHeader{KeyID: KeyID}.Append(nil)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A world is an in-memory network, whose nodes are a community if it has an admin.
type world struct {
	*testing.T
	network *decenttest.Network
	admin   trust.Admin
}

func inFleet(t *testing.T, f func(*world)) {
	cryptotest.SetGlobalRandom(t, 1)
	synctest.Test(t, func(t *testing.T) { f(&world{T: t, network: decenttest.NewNetwork(1)}) })
}

func inCommunity(t *testing.T, f func(*world)) {
	inFleet(t, func(w *world) {
		w.admin.Key = trust.NewPrivateKey()
		f(w)
	})
}

// pass lets the fake clock run.
func (*world) pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

type node struct {
	*Table
	endpoint *decent.Endpoint
	domain   *trust.Domain
	addr     netip.Addr
}

func addrOf(host byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, host}) }

func controlPort(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, wire.ControlPort) }

func (w *world) newDomain() *trust.Domain {
	if w.admin.Key.IsZero() {
		return trust.NewDomain(networkKey, nil)
	}
	key := trust.NewPrivateKey()
	credential := must(w.admin.Issue(trust.Grant{Name: "member", Key: key.Public()}))
	return trust.NewDomain(networkKey, must(trust.NewCommunity(trust.CommunityConfig{Admins: []trust.PublicKey{w.admin.Key.Public()}, Key: key, Credential: credential})))
}

func (w *world) start(host byte, suite Suite) *node {
	n := &node{domain: w.newDomain(), addr: addrOf(host)}
	domains := []*trust.Domain{n.domain}
	n.endpoint = must(decent.Listen(decent.EndpointConfig{
		RLOCs: []netip.Addr{n.addr}, Network: w.network, Storage: new(decenttest.Disk), Log: slog.New(slog.DiscardHandler), Domains: domains,
	}))
	n.Table = New(Config{Endpoint: n.endpoint, Domains: domains, Suite: suite, RekeyInterval: rekeyInterval, RekeyPackets: rekeyPackets})
	n.endpoint.Start()
	w.Cleanup(func() {
		n.Close()
		n.endpoint.Close()
	})
	return n
}

func (w *world) pair() (a, b *node) { return w.start(1, AESGCM), w.start(2, AESGCM) }

func (n *node) channelTo(addr netip.Addr) *Channel {
	return n.Channel(Peer{Domain: n.domain, Addr: addr}, wire.EID{})
}

func (n *node) sessionCount() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.count
}

func want(c *Channel) {
	c.Hold(0, func(*Session) {})
	synctest.Wait()
}

// connect returns a channel that has keys.
func (w *world) connect(from, to *node) *Channel {
	w.Helper()
	c := from.channelTo(to.addr)
	if want(c); c.Session() == nil {
		w.Fatal("no session")
	}
	return c
}

// intercept keeps all that is sent to an address from arriving, and returns where it is put instead.
func (w *world) intercept(addr netip.Addr) <-chan decenttest.Packet {
	packets := make(chan decenttest.Packet, 1024)
	w.network.SetFilter(func(p decenttest.Packet) bool { return p.To.Addr() != addr })
	w.network.SetTap(func(p decenttest.Packet) {
		if p.To.Addr() == addr {
			p.Payload = bytes.Clone(p.Payload)
			packets <- p
		}
	})
	return packets
}

func messageOf(p decenttest.Packet) wire.Message {
	raw, _ := trust.CutSeal(p.Payload)
	return must(wire.Decode(raw))
}

func sealed(s *Session, packet []byte, stream int) []byte {
	out := append(bytes.Clone(header), make([]byte, len(packet)+Overhead)...)
	s.Seal(out, packet, stream)
	return out
}

// open leaves data as it is.
func (n *node) open(data []byte) error {
	_, _, err := n.Open(bytes.Clone(data))
	return err
}

func (w *world) deliver(s *Session, to *node) {
	w.Helper()
	if s == nil {
		w.Fatal("no session")
	}
	if err := to.open(sealed(s, []byte("packet"), 0)); err != nil {
		w.Fatal(err)
	}
}
