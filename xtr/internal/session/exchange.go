package session

import (
	"bytes"
	"cmp"
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is the key exchange of RFC 8061 §6: an RLOC-probe and its reply, each with
// a new public key in a Security Key LCAF, and each under a seal. A session's index at
// a node is the first four bytes of that node's public key, less their first four bits.
//
// A request whose source EID is the name "keep" and an index, in instance-ID 0xffffff,
// offers to stay with that session. If the other node still has it, its reply has no key.

const (
	maxRequests = 4096
	maxFailures = 16
	// A node may begin this many exchanges in a second.
	exchangeRate = maxPerPeer
)

// retryWaits is how long each transmission waits for its answer.
var retryWaits = [...]time.Duration{250 * time.Millisecond, 500 * time.Millisecond, 750 * time.Millisecond, time.Second, time.Second, 1500 * time.Millisecond}

// An exchange is one that this node has begun.
type exchange struct {
	channel *Channel
	// nonces has one for each address, so that a reply shows which request arrived.
	nonces  map[netip.Addr]uint64
	private *ecdh.PrivateKey
	keep    *Session
	sent    int
	retry   *time.Timer
}

// A request is the part of an exchange that goes to one address.
type request struct {
	*exchange
	to netip.Addr
}

// indexOf starts with zeros, so that no decoder takes an IV for an IP header.
func indexOf(public []byte) uint32 { return binary.BigEndian.Uint32(public) & (1<<28 - 1) }

// NewNonce returns one for a request whose answer may come to the data port. A decoder
// that takes that answer for data finds zeros where the inner IP version would be.
func NewNonce() uint64 {
	var nonce [8]byte
	rand.Read(nonce[:])
	nonce[4] &= 0x0f
	return binary.BigEndian.Uint64(nonce[:])
}

func keepName(index uint32) wire.Address {
	return wire.NameEID(wire.ControlInstance, fmt.Sprintf("keep %08x", index)).Address()
}

func (t *Table) newKey() *ecdh.PrivateKey {
	for {
		private, err := ecdh.X25519().GenerateKey(rand.Reader)
		if err == nil && t.index.find(indexOf(private.PublicKey().Bytes())) == nil {
			return private
		}
	}
}

// begin reports whether an exchange is under way for a channel, starting one if need be.
func (t *Table) begin(c *Channel) bool {
	if c.exchange != nil || t.closed || len(t.requests) >= maxRequests {
		return c.exchange != nil
	}
	x := &exchange{channel: c, nonces: map[netip.Addr]uint64{}, private: c.untaken}
	if c.latest != nil && !t.isOld(c.latest) {
		x.keep = c.latest
	}
	// Only a question that is likely to be answered with "keep" again goes without a new key.
	if c.untaken = nil; x.private == nil || x.keep == nil {
		x.private = t.newKey()
	}
	c.exchange = x
	t.transmit(x)
	return true
}

func (t *Table) nonceFor(x *exchange, to netip.Addr) uint64 {
	if _, found := x.nonces[to]; !found {
		x.nonces[to] = NewNonce()
		t.requests[x.nonces[to]] = request{x, to}
	}
	return x.nonces[to]
}

// transmit sends the request to every address of the peer, each time from the next of this node's.
func (t *Table) transmit(x *exchange) {
	c, endpoint := x.channel, t.config.Endpoint
	for _, to := range c.addrs {
		nonce, source := t.nonceFor(x, to), endpoint.SourceFor(c.peer.Domain, to, x.sent)
		if !source.IsValid() {
			continue
		}
		offer := wire.SecurityKey{Algorithm: uint8(t.config.Suite), Keys: [][]byte{x.private.PublicKey().Bytes()}, Address: wire.IP{Addr: source}}
		m := wire.MapRequest{Probe: true, Nonce: nonce, ITRRLOCs: t.rlocsAfter(offer, source), Queries: []wire.Query{{EID: cmp.Or(c.eid, wire.HostEID(0, to))}}}
		if x.keep != nil {
			m.SourceEID = keepName(x.keep.remote)
		}
		endpoint.Ask(c.peer.Domain, &m, netip.AddrPortFrom(to, wire.ControlPort), source)
	}
	x.retry = t.after(retryWaits[x.sent], func() {
		switch x.sent++; {
		case c.exchange != x:
		case x.sent < len(retryWaits):
			t.transmit(x)
		default:
			t.fail(x)
		}
	})
}

func (t *Table) rlocsAfter(first wire.Address, at netip.Addr) []wire.Address {
	all := []wire.Address{first}
	for _, rloc := range t.config.Endpoint.RLOCs() {
		if rloc != at {
			all = append(all, wire.IP{Addr: rloc})
		}
	}
	return all
}

func (t *Table) finish(x *exchange) {
	x.retry.Stop()
	x.channel.exchange = nil
	for _, nonce := range x.nonces {
		delete(t.requests, nonce)
	}
}

func (t *Table) fail(x *exchange) {
	t.finish(x)
	c := x.channel
	if c.latest != nil { // it serves until it ends
		return
	}
	for range c.take() {
		t.drops.Count(dropNoKey)
	}
	if c.eid == (wire.EID{}) {
		return
	}
	if len(t.failures) >= maxFailures {
		clear(t.failures)
	}
	t.failures[c.addrs[len(c.addrs)-1]] = time.Now()
}

func keyIn(a wire.Address) (wire.SecurityKey, *ecdh.PublicKey) {
	lcaf, _ := a.(wire.SecurityKey)
	if len(lcaf.Keys) == 0 || !Suite(lcaf.Algorithm).known() {
		return lcaf, nil
	}
	public, _ := ecdh.X25519().NewPublicKey(lcaf.Keys[0]) // nil if it has the wrong length
	return lcaf, public
}

func (t *Table) receive(a decent.Arrival) bool {
	if a.Sender == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch m := a.Message.(type) {
	case *wire.MapRequest:
		_, offered := m.ITRRLOCs[0].(wire.SecurityKey)
		if offered && m.Probe && !t.respond(a, m) {
			t.drops.Count(dropExchange)
		}
		return offered && m.Probe
	case *wire.MapReply:
		r, asked := t.requests[m.Nonce]
		if asked && !t.conclude(r.exchange, r.to, a, m) {
			t.drops.Count(dropExchange)
		}
		return asked
	default:
		return false
	}
}

// mayKey asks again what a seal's check has, since that may be from before a [Table.Recheck].
func (t *Table) mayKey(sender *trust.Sender) bool {
	community := sender.Domain.Community()
	return !t.closed && sender.Domain.Accepts(sender.Key) && (community == nil || !community.Bars(sender.Member))
}

// whereIs returns the RLOCs at which a node is taken to be. It has shown that it gets
// what is sent to one; of the others there is only its word, which is enough only
// where all who have the key are trusted.
func whereIs(sender *trust.Sender, shown netip.Addr, claimed []netip.Addr) []netip.Addr {
	if sender.Member != nil {
		return []netip.Addr{shown}
	}
	return append([]netip.Addr{shown}, slices.DeleteFunc(claimed[:min(len(claimed), maxAddrs)], func(a netip.Addr) bool { return a == shown || wire.IsNodeRLOC(a) })...)
}

func isAnothers(addr netip.Addr, sender *trust.Sender) bool {
	return wire.IsNodeRLOC(addr) && addr != wire.NodeRLOC(sender.ID)
}

func (t *Table) respond(a decent.Arrival, m *wire.MapRequest) bool {
	offer, public := keyIn(m.ITRRLOCs[0])
	itr, isIP := offer.Address.(wire.IP)
	if public == nil || !isIP || len(m.Queries) == 0 || !a.Local.IsValid() || !slices.Contains(t.config.Domains, a.Sender.Domain) || !t.mayKey(a.Sender) || isAnothers(itr.Addr, a.Sender) {
		return false
	}
	var known []*Session
	if p := t.peers[Peer{Domain: a.Sender.Domain, ID: a.Sender.ID}]; p != nil {
		known, p.lastHeard = p.sessions, time.Now()
	}
	var first wire.Address = wire.IP{Addr: a.Local}
	if i := slices.IndexFunc(known, func(s *Session) bool { return m.SourceEID == keepName(s.local) }); i >= 0 && !t.isOld(known[i]) {
		t.adopt(known[i])
	} else {
		s := t.sessionFor(a, m, known)
		if s == nil {
			return false
		}
		reply := s.reply
		reply.Address = first
		first = reply
	}
	rec := wire.Record{EID: m.Queries[0].EID}
	for i, address := range t.rlocsAfter(first, a.Local) {
		rec.Locators = append(rec.Locators, wire.Locator{Local: true, Probed: i == 0, Reachable: true, Address: address})
	}
	t.config.Endpoint.Answer(a, &wire.MapReply{Probe: true, Nonce: m.Nonce, Records: []wire.Record{rec}}, a.ReplyTo(netip.AddrPortFrom(itr.Addr, a.From.Port())))
	return true
}

// sessionFor returns the session for a request, which is made unless the request is a repeat.
// One from another address is none: its reply would give away the key whose receipt is
// to show that the node is at the first.
func (t *Table) sessionFor(a decent.Arrival, m *wire.MapRequest, known []*Session) *Session {
	offer, public := keyIn(m.ITRRLOCs[0])
	itr, network := wire.IPs(offer)[0], a.Sender.Domain.Key() // as on the reply
	if i := slices.IndexFunc(known, func(s *Session) bool {
		return bytes.Equal(s.offer, public.Bytes()) && s.nonce == m.Nonce && s.reached == itr && s.key.Equal(network)
	}); i >= 0 {
		return known[i]
	}
	if t.count >= maxSessions || len(known) >= exchangeRate && time.Since(known[len(known)-exchangeRate].created) < time.Second {
		return nil
	}
	private := t.newKey()
	shared, err := private.ECDH(public)
	if err != nil {
		return nil
	}
	record := transcript{
		suite: max(Suite(offer.Algorithm), t.config.Suite), nonce: m.Nonce, network: network,
		itr: a.Sender.ID, etr: t.config.Endpoint.ID(), itrKey: public.Bytes(), etrKey: private.PublicKey().Bytes(),
	}
	s := &Session{local: indexOf(record.etrKey), remote: indexOf(record.itrKey), addrs: whereIs(a.Sender, itr, wire.IPs(wire.AFIList(m.ITRRLOCs)))}
	s.in, s.out = record.keys(shared)
	s.key, s.nonce = network, m.Nonce
	s.reached, s.offer, s.reply = itr, record.itrKey, wire.SecurityKey{Algorithm: uint8(record.suite), Keys: [][]byte{record.etrKey}}
	t.add(s, a.Sender)
	return s
}

func (t *Table) conclude(x *exchange, reached netip.Addr, a decent.Arrival, m *wire.MapReply) bool {
	c := x.channel
	if a.Sender.Domain != c.peer.Domain || c.peer.ID != (wire.XTRID{}) && c.peer.ID != a.Sender.ID || isAnothers(c.peer.Addr, a.Sender) ||
		!t.mayKey(a.Sender) || len(m.Records) == 0 || m.Records[0].Negative() {
		return false
	}
	reply, public := keyIn(m.Records[0].Locators[0].Address)
	if public == nil {
		if x.keep == nil || x.keep.ID != a.Sender.ID {
			return false
		}
		t.finish(x)
		x.keep.peer.lastHeard, c.untaken = time.Now(), x.private
		if c.latest != nil {
			c.use(c.latest)
		} else if len(c.held) > 0 { // it has ended meanwhile
			t.begin(c)
		}
		return true
	}
	shared, err := x.private.ECDH(public)
	record := transcript{
		suite: Suite(reply.Algorithm), nonce: m.Nonce, network: a.Sender.Key,
		itr: t.config.Endpoint.ID(), etr: a.Sender.ID, itrKey: x.private.PublicKey().Bytes(), etrKey: public.Bytes(),
	}
	if err != nil || t.count >= maxSessions || t.index.find(indexOf(record.itrKey)) != nil {
		return false
	}
	s := &Session{local: indexOf(record.itrKey), remote: indexOf(record.etrKey), addrs: whereIs(a.Sender, reached, m.Records[0].RLOCs())}
	s.out, s.in = record.keys(shared)
	s.key, s.reached, s.reply = record.network, reached, reply
	t.finish(x)
	t.add(s, a.Sender)
	idle := len(c.held) == 0
	t.adopt(s)
	if c.use(s); idle && !t.isOld(s) { // no packet may come to show the other node that the keys are here
		t.begin(c)
	}
	return true
}
