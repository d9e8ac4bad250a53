package mesh

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file chooses among the members that have real RLOCs: whom to ask how this node
// looks from outside, and whom to keep as its relays.

const (
	wantedRelays = 2
	maxMembers   = 10_000
	memberLife   = 30 * time.Minute
	// A member that does not answer is passed over for a time that doubles between these.
	firstShun, lastShun = 2 * time.Second, 2 * time.Minute
	// unwillingShun is for one that answers, but does not relay.
	unwillingShun = 10 * time.Minute
)

type member struct {
	met      time.Time
	dual     bool // it has RLOCs of both families
	answered bool // an Info-Request
	shunned  time.Time
	failures int
	rank     uint64 // at random, so that nodes spread over the relays
}

type relaying struct {
	relays  []keptRelay
	trying  []*Link
	sample  atomic.Pointer[[]netip.Addr] // of the members that can be reached
	relayed atomic.Uint64                // bytes, for others
}

type keptRelay struct {
	*Link
	id wire.XTRID
}

var rankSeed = maphash.MakeSeed()

// Meet implements [decent.Mesh].
func (m *Mesh) Meet(addr netip.Addr) {
	if !isHost(addr) || m.config.Endpoint.IsLocal(addr) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.members[addr] == nil {
		if len(m.members) >= maxMembers {
			return
		}
		m.members[addr] = &member{rank: maphash.Comparable(rankSeed, [2]netip.Addr{m.self, addr})}
		if len(*m.sample.Load()) < 2 {
			m.resample()
		}
		if m.resurvey(addr) || m.isHidden() && len(m.relays) < wantedRelays {
			m.nudge()
		}
	}
	m.members[addr].met = time.Now()
}

// Learn implements [decent.Mesh].
func (m *Mesh) Learn(rec wire.Record) {
	for _, locator := range rec.Locators {
		if _, plain := locator.Address.(wire.IP); !plain {
			m.learn(locator.Address)
		}
	}
}

func (m *Mesh) learn(address wire.Address) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, hidden := range wire.HiddenIn(address) {
		if l := m.link(hidden.RLOC); l != nil && hidden.RLOC != m.self {
			relays := slices.DeleteFunc(wire.IPs(wire.AFIList(hidden.RTRs)), func(a netip.Addr) bool { return !isHost(a) })
			l.addRelays(relays[:min(len(relays), maxAddresses/2)]...)
			if r := l.route.Load(); r != nil && r.Relay != nil && len(relays) > 0 && !slices.Contains(relays, r.Relay.Addr) && time.Since(l.answered) > fresh {
				l.route.Store(nil)
			}
			l.refusers = nil
			l.used.Store(false)
		}
	}
	list, _ := wire.ReplicationList(address)
	for _, entry := range list {
		addrs := slices.DeleteFunc(wire.IPs(entry.Address), wire.IsNodeRLOC)
		for _, addr := range addrs {
			if known := m.members[addr]; known != nil {
				known.dual = slices.ContainsFunc(addrs, func(other netip.Addr) bool { return other.Is4() != addr.Is4() })
			}
		}
	}
}

// CanRelay implements [decent.Mesh]. It takes no lock, since a key exchange asks it.
func (m *Mesh) CanRelay(to netip.Addr) bool {
	return slices.ContainsFunc(*m.sample.Load(), func(addr netip.Addr) bool { return addr != to })
}

// HasAnswered implements [decent.Mesh].
func (m *Mesh) HasAnswered(addr netip.Addr) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.members[addr] != nil && m.members[addr].answered
}

func (m *Mesh) resample() { m.sample.Store(new(m.likelyRelays(netip.Addr{}, 2))) }

func rankOf(better bool) int {
	if better {
		return 0
	}
	return 1
}

func (m *Mesh) shunRank(addr netip.Addr) int {
	return rankOf(m.members[addr] == nil || time.Now().After(m.members[addr].shunned))
}

// likelyRelays returns up to count members that this node can reach, the likeliest to
// be of use with a destination first.
func (m *Mesh) likelyRelays(to netip.Addr, count int) []netip.Addr {
	type candidate struct {
		addr  netip.Addr
		flaws int
		rank  uint64
	}
	order := func(a, b candidate) int { return cmp.Or(a.flaws-b.flaws, cmp.Compare(a.rank, b.rank)) }
	now, anyFamily := time.Now(), !isHost(to)
	best := make([]candidate, 0, min(count, len(m.members))+1)
	for addr, known := range m.members {
		fits := anyFamily || addr.Is4() == to.Is4() || known.dual
		c := candidate{addr, 4*rankOf(fits) + 2*rankOf(now.After(known.shunned)) + rankOf(!isPrivate(addr)), known.rank}
		// Most fall at the first test, which keeps this cheap in a large group.
		if len(best) == count && order(c, best[count-1]) > 0 || addr == to || !m.config.Endpoint.CanReach(addr) {
			continue
		}
		i, _ := slices.BinarySearchFunc(best, c, order)
		best = slices.Insert(best, i, c)
		best = best[:min(len(best), count)]
	}
	addrs := make([]netip.Addr, len(best))
	for i, c := range best {
		addrs[i] = c.addr
	}
	return addrs
}

func (m *Mesh) shun(addr netip.Addr) {
	if known := m.members[addr]; known != nil {
		longest := lastShun
		if m.isHidden() && len(m.relays) == 0 { // nothing works until one answers
			longest = 5 * firstShun
		}
		known.shunned, known.failures = time.Now().Add(min(firstShun<<min(known.failures, 16), longest)), known.failures+1
	}
}

func (m *Mesh) relayAddrs() (addrs []netip.Addr) {
	for _, relay := range m.relays {
		addrs = append(addrs, relay.Addr)
	}
	return addrs
}

func (m *Mesh) isRelay(l *Link) bool {
	return slices.ContainsFunc(m.relays, func(r keptRelay) bool { return r.Link == l })
}

// keeps reports whether a hole is kept open to a link's node, or one is being tried.
func (m *Mesh) keeps(l *Link) bool { return m.isRelay(l) || slices.Contains(m.trying, l) }

func (m *Mesh) keepRelays(now time.Time, next *deadline) {
	if !m.isHidden() {
		m.relays, m.trying = nil, nil
		return
	}
	for l := range m.active {
		if !l.direct.To.IsValid() { // the node has lost that family
			m.lostRelay(l)
		}
	}
	// Until the endpoint knows, a key exchange would name an address that leads nowhere.
	if len(m.relays) >= wantedRelays || !slices.Contains(m.config.Endpoint.RLOCs(), m.self) {
		return
	}
	// One more than is needed, so that a dead one costs no time.
	for _, addr := range m.likelyRelays(netip.Addr{}, 2*maxAddresses) {
		if until := m.members[addr].shunned; now.Before(until) {
			next.by(until)
		} else if l := m.relayLink(addr); l != nil && !m.keeps(l) && len(m.relays)+len(m.trying) <= wantedRelays {
			m.trying, m.active[l], l.nextPing, l.awaited = append(m.trying, l), true, now, time.Time{}
		}
	}
}

func (m *Mesh) lostRelay(l *Link) {
	if m.keeps(l) {
		m.release(l)
		m.shun(l.Addr)
		m.nudge()
	}
}

func (m *Mesh) release(l *Link) {
	m.relays = slices.DeleteFunc(m.relays, func(r keptRelay) bool { return r.Link == l })
	m.trying = slices.DeleteFunc(m.trying, func(other *Link) bool { return other == l })
}

// relayAnswered takes a direct answer from a member with a real RLOC.
func (m *Mesh) relayAnswered(l *Link, a arrival, willing bool, seenAt netip.AddrPort) {
	known := m.members[l.Addr]
	if known == nil || !m.keeps(l) {
		return
	}
	known.met, known.failures = time.Now(), 0
	// One node's second address is no second relay.
	twice := slices.ContainsFunc(m.relays, func(r keptRelay) bool { return r.id == a.session.ID && r.Link != l })
	if !m.isRelay(l) || !willing {
		if m.release(l); !willing || twice {
			known.shunned = time.Now().Add(unwillingShun)
		} else if len(m.relays) < wantedRelays {
			m.relays = append(m.relays, keptRelay{l, a.session.ID})
		}
	}
	// A NAT may give each relay another port, so only one is believed.
	first := slices.IndexFunc(m.relays, func(r keptRelay) bool { return r.direct.Local == a.route.Local })
	for _, v := range m.views {
		if first >= 0 && m.relays[first].Link == l && v.local == a.route.Local && v.closed && seenAt.IsValid() && (v.global == dataPort(v.local) || seenAt != dataPort(v.local)) {
			v.global = seenAt
		}
	}
}
