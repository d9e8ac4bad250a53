package session

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// A session that is sent under is reviewed this often. If nothing has come back,
	// the other node is asked whether it still has the keys, once in checkInterval.
	reviewDelay   = 500 * time.Millisecond
	checkInterval = time.Second
	// A session ends at this multiple of its time, so packets in flight outlive a change.
	grace = 3

	// The bounds on what other nodes can make this one hold.
	maxSessions = 50_000
	maxPerPeer  = 16 // confirmed, and as many again that are not
)

const (
	dropHoldFull decent.Reason = "too-many-held-packets"
	dropNoKey    decent.Reason = "no-key"
	dropExchange decent.Reason = "key-exchange-refused"
)

// Config is what [New] needs.
type Config struct {
	Endpoint *decent.Endpoint
	// Domains is those whose nodes may begin an exchange.
	Domains []*trust.Domain
	// Suite is the preferred one. ChaCha20-Poly1305 is used if either node prefers it.
	Suite Suite
	// A session is replaced at this age, or after this many packets in one direction.
	RekeyInterval time.Duration
	RekeyPackets  uint64
}

// A Table holds a node's sessions.
type Table struct {
	config  Config
	drops   *decent.Drops
	index   index
	workers sync.WaitGroup

	mu        sync.Mutex
	channels  map[Peer]weak.Pointer[Channel]
	peers     map[Peer]*peer     // by domain and ID
	requests  map[uint64]request // by nonce
	failures  map[netip.Addr]time.Time
	rlocs     []netip.Addr // this node's real ones
	count     int
	heldBytes int
	closed    bool
	left      map[*trust.Domain][]*Session // when it closed, for a successor
}

// New adds a table to an endpoint. Call it before adding a responder.
func New(config Config) *Table {
	t := &Table{
		config: config, drops: config.Endpoint.Drops(), channels: map[Peer]weak.Pointer[Channel]{}, peers: map[Peer]*peer{},
		requests: map[uint64]request{}, failures: map[netip.Addr]time.Time{}, rlocs: config.Endpoint.RLOCs(),
	}
	config.Endpoint.Intercept(t.receive)
	config.Endpoint.OnRevocation(t.Recheck)
	return t
}

// after runs f under the lock, unless the table is closed by then.
func (t *Table) after(wait time.Duration, f func()) *time.Timer {
	return time.AfterFunc(wait, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if !t.closed {
			f()
		}
	})
}

// add takes in a session whose keys are set.
func (t *Table) add(s *Session, sender *trust.Sender) {
	s.Domain, s.ID, s.created = sender.Domain, sender.ID, time.Now()
	if sender.Member != nil {
		s.Name = sender.Member.Name
	}
	if node := wire.NodeRLOC(s.ID); !s.IsAt(node) {
		s.addrs = append(s.addrs, node)
	}
	t.enter(s, grace*t.config.RekeyInterval)
}

func (t *Table) enter(s *Session, life time.Duration) {
	key := Peer{Domain: s.Domain, ID: s.ID}
	if t.peers[key] == nil {
		t.peers[key] = new(peer)
	}
	s.peer = t.peers[key]
	s.peer.sessions, s.peer.lastHeard = append(s.peer.sessions, s), time.Now()
	// At random, so that both nodes do not begin at once.
	interval := t.config.RekeyInterval
	s.renewAt = s.created.Add(interval - rand.N(interval/8))
	s.expiry = t.after(life, func() { t.end(s) })
	s.reviewer = t.after(time.Hour, func() { t.review(s) })
	s.reviewer.Stop()
	t.index.set(s.local, s)
	t.count++
	t.trim(s.peer, false)
}

// trim ends a peer's oldest session of one kind if it has too many.
func (t *Table) trim(p *peer, confirmed bool) {
	alike := slices.DeleteFunc(slices.Clone(p.sessions), func(s *Session) bool { return s.confirmed.Load() != confirmed })
	if len(alike) > maxPerPeer {
		t.end(alike[0])
	}
}

func (t *Table) confirm(s *Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.adopt(s)
}

// adopt starts to send under a session that the other node is known to have.
func (t *Table) adopt(s *Session) {
	if s.confirmed.Swap(true) || s.ended.Load() {
		return
	}
	peers := []Peer{{Domain: s.Domain, ID: s.ID}}
	for _, addr := range s.addrs {
		peers = append(peers, Peer{Domain: s.Domain, Addr: addr})
		delete(t.failures, addr)
	}
	for _, p := range peers {
		c := t.channel(p)
		if c.reach(cmp.Or(p.Addr, s.reached)); c.latest == nil || c.doubted || !c.latest.created.After(s.created) {
			c.use(s)
		}
	}
	t.trim(s.peer, true)
}

// end forgets a session's keys, which is what makes its packets unreadable for ever.
func (t *Table) end(s *Session) {
	if s.ended.Swap(true) {
		return
	}
	s.expiry.Stop()
	t.index.set(s.local, nil)
	t.count--
	if s.peer.sessions = slices.DeleteFunc(s.peer.sessions, func(other *Session) bool { return other == s }); len(s.peer.sessions) == 0 {
		delete(t.peers, Peer{Domain: s.Domain, ID: s.ID})
	}
	for _, c := range s.channels {
		if c.latest == s {
			c.use(nil)
		}
	}
}

// review is called shortly after a packet has been sent.
func (t *Table) review(s *Session) {
	s.sending.Store(false)
	p, now := s.peer, time.Now()
	heard := p.heard.Swap(false)
	if heard {
		p.lastHeard = now
	}
	switch {
	case s.packets() > maxPackets:
		t.end(s)
	case t.isOld(s) || !heard && now.Sub(p.lastCheck) >= checkInterval:
		p.lastCheck = now
		t.renew(s)
	}
}

// renew begins an exchange on each channel by which a session is used,
// since each may lead to another node by now. If there is none, it takes the node's own.
func (t *Table) renew(s *Session) {
	current := slices.DeleteFunc(slices.Clone(s.channels), func(c *Channel) bool { return c.latest != s })
	wanted := slices.DeleteFunc(slices.Clone(current), func(c *Channel) bool { return !c.wanted })
	if len(wanted) == 0 {
		wanted = current[:min(len(current), 1)]
	}
	for _, c := range wanted {
		t.begin(c)
	}
}

// maxPackets ends a session that cannot be replaced, well within what one key can bear.
const maxPackets = 1 << 32

func (t *Table) isOld(s *Session) bool {
	return time.Now().After(s.renewAt) || s.packets() >= t.config.RekeyPackets
}

// Recheck ends the sessions with revoked nodes, and those made under a key that is
// no longer accepted. It renews those made under one that is on its way out.
func (t *Table) Recheck() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.all() {
		community := s.Domain.Community()
		if !s.Domain.Accepts(s.key) || community != nil && community.BarsID(s.ID) {
			t.end(s)
		} else if !s.key.Equal(s.Domain.Key()) {
			s.renewAt = time.Time{}
			t.renew(s)
		}
	}
}

// Moved replaces the sessions in use if this node has new RLOCs, since the others know
// it by those that it had at their exchange.
func (t *Table) Moved() {
	rlocs := slices.DeleteFunc(t.config.Endpoint.RLOCs(), wire.IsNodeRLOC)
	t.mu.Lock()
	defer t.mu.Unlock()
	isNew := slices.ContainsFunc(rlocs, func(rloc netip.Addr) bool { return !slices.Contains(t.rlocs, rloc) })
	if t.rlocs = rlocs; !isNew {
		return
	}
	for _, s := range t.all() {
		if s.renewAt = (time.Time{}); time.Since(s.peer.lastHeard) < quietLimit || s.sending.Load() {
			t.renew(s)
		}
	}
}

func (t *Table) all() (all []*Session) {
	for _, p := range t.peers {
		all = append(all, p.sessions...)
	}
	return all
}

// Close ends all sessions and exchanges.
func (t *Table) Close() {
	t.mu.Lock()
	t.closed, t.left = true, map[*trust.Domain][]*Session{}
	for _, s := range t.all() {
		t.left[s.Domain] = append(t.left[s.Domain], s)
		t.end(s)
	}
	for _, r := range t.requests {
		r.retry.Stop()
	}
	t.mu.Unlock()
	t.workers.Wait()
}

// Status describes the newest session with one node.
type Status struct {
	ID    wire.XTRID
	Name  string
	Addrs []netip.Addr
	Suite Suite
	Age   time.Duration
}

// Status returns the nodes with which there are keys, and the RLOCs at which an
// exchange has failed in the last minute, both in order.
func (t *Table) Status() (peers []Status, failed []netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.peers {
		for _, s := range slices.Backward(p.sessions) {
			if s.confirmed.Load() {
				peers = append(peers, Status{s.ID, s.Name, slices.DeleteFunc(slices.Clone(s.addrs), wire.IsNodeRLOC), Suite(s.reply.Algorithm), time.Since(s.created)})
				break
			}
		}
	}
	slices.SortFunc(peers, func(a, b Status) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), slices.CompareFunc(a.Addrs, b.Addrs, netip.Addr.Compare), slices.Compare(a.ID[:], b.ID[:]))
	})
	for addr, at := range t.failures {
		if time.Since(at) < time.Minute {
			failed = append(failed, addr)
		}
	}
	slices.SortFunc(failed, netip.Addr.Compare)
	return peers, failed
}
