package mesh

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

const (
	// holeLife is how long a NAT is taken to remember a flow.
	holeLife = 30 * time.Second
	// A direct path that was heard from this lately is not given up for another way.
	fresh = 2 * time.Second
	// A direct path that has failed must answer a ping to be used again within this time.
	probation = 5 * time.Second
	// answerTime is how long control messages may go unanswered before the next takes another way.
	answerTime = 700 * time.Millisecond
)

// A Route is how packets get to a node. It is a value, and never changed.
type Route struct {
	Local netip.Addr     // a bound address
	To    netip.AddrPort // the node's, or its relay's
	Relay *Link          // nil if the route is direct
}

// A Link leads to one node, by its node RLOC or by a real one.
type Link struct {
	Addr    netip.Addr
	mesh    *Mesh
	channel *session.Channel
	route   atomic.Pointer[Route] // nil if there is none
	used    atomic.Bool           // by data, since the last ping

	// The rest is guarded by the mesh's lock.
	needed      time.Time
	relays      []netip.Addr // that it has named or used, the likeliest first
	direct      Route        // zero if none is known
	directHeard time.Time
	directDown  time.Time
	unanswered  time.Time // since when control messages have gone with nothing heard
	refusers    []*Link
	stamp       uint64 // of the last seal that has shown a way to it
	pinging
	twins
}

// Link returns the one to an RLOC, or nil if there are too many.
func (m *Mesh) Link(addr netip.Addr) *Link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.link(addr)
}

func (m *Mesh) link(addr netip.Addr) *Link {
	l := m.links[addr]
	if l == nil {
		if len(m.links) >= maxLinks {
			return nil
		}
		l = &Link{Addr: addr, mesh: m}
		l.relocate(nil)
		m.links[addr] = l
	}
	l.needed = time.Now()
	return l
}

// Keys returns the channel to the link's node.
func (l *Link) Keys() *session.Channel { return l.channel }

func (l *Link) keys() *session.Channel {
	if l.channel == nil {
		l.channel = l.mesh.config.Sessions.Channel(session.Peer{Domain: l.mesh.config.Domain, Addr: l.Addr}, wire.EID{})
	}
	return l.channel
}

// Route returns the route for a data packet, or nil. It takes a lock only once a second.
func (l *Link) Route() *Route {
	if !l.used.Load() && !l.used.Swap(true) {
		m := l.mesh
		m.mu.Lock()
		if l.lastUsed, l.needed = time.Now(), time.Now(); !m.active[l] || l.nextPing.Sub(l.lastUsed) > pingInterval {
			l.nextPing, l.punches, l.nextPunch = l.lastUsed, 0, l.lastUsed
			m.active[l] = true
			m.nudge()
		}
		l.current()
		m.mu.Unlock()
	}
	return l.route.Load()
}

func (l *Link) isHidden() bool { return wire.IsNodeRLOC(l.Addr) }

// relocate forgets what depended on an address that the node no longer has.
func (l *Link) relocate(bound []netip.Addr) {
	switch {
	case !l.isHidden():
		l.direct = Route{}
		if local := l.mesh.sourceFor(l.Addr); local.IsValid() {
			l.direct = Route{Local: local, To: dataPort(l.Addr)}
		}
	case !slices.Contains(bound, l.direct.Local):
		l.direct = Route{}
	}
	l.route.Store(nil)
	l.refusers, l.pinging = nil, pinging{lastUsed: l.lastUsed, rtt: l.rtt}
}

func (m *Mesh) sourceFor(to netip.Addr) netip.Addr {
	e := m.config.Endpoint
	return e.BoundOf(e.SourceFor(nil, to, 0))
}

func (l *Link) hasDirect(within time.Duration) bool {
	return l.direct.To.IsValid() && (!l.isHidden() || time.Since(l.directHeard) < within)
}

// routes returns all that may work, the likeliest first.
func (l *Link) routes() []Route {
	m := l.mesh
	var all []Route
	for _, addr := range slices.Concat(l.relays, m.relayAddrs(), m.likelyRelays(l.Addr, maxAddresses+len(l.refusers))) {
		if relay := m.relayLink(addr); relay != nil && relay != l && !slices.Contains(l.refusers, relay) && !slices.Contains(all, relay.through()) {
			all = append(all, relay.through())
		}
	}
	slices.SortStableFunc(all, func(a, b Route) int { return m.shunRank(a.Relay.Addr) - m.shunRank(b.Relay.Addr) })
	switch {
	case !l.hasDirect(holeLife) && (len(all) > 0 || !l.direct.To.IsValid()):
		return all
	case !l.isHidden() && !m.isClosed(l.direct.Local): // the node has tried that from its own RLOC
		return append(all, l.direct)
	default:
		return slices.Insert(all, 0, l.direct)
	}
}

func (m *Mesh) relayLink(addr netip.Addr) *Link {
	if m.config.Endpoint.IsLocal(addr) {
		return nil
	}
	if relay := m.link(addr); relay != nil && relay.direct.To.IsValid() {
		relay.keys()
		return relay
	}
	return nil
}

func (l *Link) through() Route { return Route{Local: l.direct.Local, To: l.direct.To, Relay: l} }

// current returns the route, which it picks if there is none or its hole has closed.
func (l *Link) current() *Route {
	if r := l.route.Load(); r == nil || r.Relay == nil && !l.hasDirect(holeLife) {
		if all := l.routes(); len(all) > 0 {
			l.take(all[0])
		}
	}
	return l.route.Load()
}

func (l *Link) isOn(r Route) bool {
	current := l.route.Load()
	return current != nil && *current == r
}

func (l *Link) take(r Route) {
	if !l.isOn(r) {
		l.route.Store(&r)
		l.misses, l.awaited, l.unanswered, l.rtt = 0, time.Time{}, time.Time{}, 0
	}
}

// reroute gives up on the route in use, and takes the next.
func (l *Link) reroute() {
	all, old := l.routes(), l.route.Load()
	if len(all) == 0 && len(l.refusers) > 0 { // they may have met it by now
		l.refusers = nil
		all = l.routes()
	}
	if len(all) == 0 {
		return
	}
	next := 0
	if old != nil {
		if next = (slices.Index(all, *old) + 1) % len(all); old.Relay == nil {
			l.directDown, l.punches, l.nextPunch = time.Now(), 0, time.Now()
		}
	}
	l.take(all[next])
}

// heard takes a sign of life that has come by a route. proven says that it answers
// a ping, and so that the route works both ways.
func (l *Link) heard(by Route, proven bool) {
	now, current := time.Now(), l.route.Load()
	l.needed, l.unanswered = now, time.Time{}
	onDirect := current != nil && current.Relay == nil && now.Sub(l.directHeard) < fresh
	if by.Relay != nil {
		if l.isHidden() {
			l.addRelays(by.Relay.Addr)
		}
		if !onDirect && now.Sub(l.answered) > fresh {
			l.take(by)
		}
		return
	}
	if l.isHidden() && by != l.direct {
		// Of two paths that work, the one that stays on the LAN is better.
		if onDirect && isPrivate(l.direct.To.Addr()) && !isPrivate(by.To.Addr()) {
			return
		}
		l.direct = by
	}
	if l.directHeard = now; l.direct.To.IsValid() && (proven || now.Sub(l.directDown) > probation) {
		l.take(l.direct)
	}
}

func (l *Link) addRelays(addrs ...netip.Addr) {
	rest := slices.DeleteFunc(l.relays, func(a netip.Addr) bool { return slices.Contains(addrs, a) })
	l.relays = slices.Concat(addrs, rest)
	l.relays = l.relays[:min(len(l.relays), maxAddresses)]
}

// sharedSpace is what carriers use behind their own NATs (RFC 6598).
var sharedSpace = netip.MustParsePrefix("100.64.0.0/10")

func isPrivate(addr netip.Addr) bool { return addr.IsPrivate() || sharedSpace.Contains(addr) }
