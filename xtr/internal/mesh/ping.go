package mesh

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file checks routes, keeps holes open, and punches new ones.

const (
	// A link is pinged this often while data has used it within linger.
	pingInterval = time.Second
	linger       = 10 * time.Second
	// keepalive holds a NAT's hole open. After a NAT has lost its table, it is also
	// the longest that an idle node cannot be reached.
	keepalive = 20 * time.Second

	minTimeout    = 250 * time.Millisecond
	firstTimeout  = 500 * time.Millisecond
	missesForDown = 3
	lateLimit     = 3 * time.Second

	// The wait between tries for a direct path doubles from the first to the last.
	firstPunchWait, lastPunchWait = 200 * time.Millisecond, 30 * time.Second
)

type pinging struct {
	lastUsed, nextPing time.Time
	awaited, answered  time.Time // when the ping went that is not yet overdue; when one last came back
	misses             int
	rtt                time.Duration
	moved              bool // the node is to be told so

	punches   int
	nextPunch time.Time
	punched   time.Time
}

type ping struct {
	link  *Link
	route Route
	sent  time.Time
}

func (l *Link) timeout() time.Duration {
	if l.rtt == 0 {
		return firstTimeout
	}
	return max(3*l.rtt, minTimeout)
}

func (l *Link) step(now time.Time, next *deadline) {
	m := l.mesh
	inUse, isRelay := now.Sub(l.lastUsed) < linger, m.keeps(l)
	// With no relay, a hole that closes could not be punched again.
	lastHope := l.isHidden() && len(m.relays) == 0 && m.isHidden() && l.hasDirect(holeLife)
	if !inUse && !isRelay && !lastHope {
		l.used.Store(false)
		delete(m.active, l)
		return
	}
	if !l.awaited.IsZero() && now.Sub(l.awaited) >= l.timeout() {
		l.awaited, l.nextPing = time.Time{}, now
		if l.misses++; l.misses >= missesForDown {
			l.misses, l.nextPing = 0, now.Add(minTimeout)
			m.lostRelay(l)
			l.reroute()
		}
	}
	route := l.current()
	if m.keeps(l) { // what matters then is the hole
		route = &l.direct
	}
	if l.awaited.IsZero() && !now.Before(l.nextPing) {
		l.used.Store(false)
		if l.nextPing = now.Add(pingInterval); !inUse {
			l.nextPing = now.Add(keepalive - rand.N(keepalive/10))
		}
		if route != nil {
			l.ping(*route)
			l.awaited = now
		}
	}
	if inUse && route != nil && (route.Relay != nil || l.moved) {
		l.punch(*route, now)
		next.by(l.nextPunch)
	}
	if l.awaited.IsZero() {
		next.by(l.nextPing)
	} else {
		next.by(l.awaited.Add(l.timeout()))
	}
}

func (l *Link) ping(by Route) {
	m, nonce := l.mesh, rand.Uint64() // it is sealed, so it need not be hard to guess
	m.pings[nonce] = ping{l, by, time.Now()}
	l.sendFrame(by, lasting, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64([]byte{byte(kindPing)}, nonce), m.run))
}

// punch asks the other node to try this one's addresses, and to send its own.
func (l *Link) punch(by Route, now time.Time) {
	if now.Before(l.nextPunch) {
		return
	}
	l.nextPunch, l.punches = now.Add(min(firstPunchWait<<min(l.punches, 16), lastPunchWait)), l.punches+1
	if !l.isHidden() {
		if l.moved = false; l.direct.To.IsValid() {
			l.ping(l.direct)
		}
		return
	}
	flags := uint8(callAnswer)
	if l.moved {
		flags |= callMoved
	}
	l.sendFrame(by, lasting, l.mesh.callFrame(flags))
}

func (m *Mesh) callFrame(flags uint8) []byte {
	var own []netip.AddrPort
	for _, v := range m.views {
		own = append(own, dataPort(v.local))
		if v.global.IsValid() && v.global != dataPort(v.local) {
			own = append(own, v.global)
		}
	}
	return appendAddrs([]byte{byte(kindCall), flags}, own)
}

func (m *Mesh) onCall(a arrival, f *fields) {
	flags, addrs, l := f.u8(), f.addrs(), a.links[0]
	if !f.ok {
		return
	}
	if flags&callMoved != 0 && a.route.Relay != nil {
		for _, each := range a.links {
			each.directHeard = time.Time{}
			each.take(a.route)
			each.punches, each.nextPunch = 0, time.Now()
		}
	}
	if flags&callAnswer != 0 {
		m.answer(a, m.callFrame(0))
	} else {
		l.moved = false
	}
	// A member could otherwise have this node send to any address, without end.
	if time.Since(l.punched) < firstPunchWait/2 {
		return
	}
	l.punched = time.Now()
	for _, to := range addrs {
		if local := m.sourceFor(to.Addr()); local.IsValid() && !m.config.Endpoint.IsLocal(to.Addr()) && !slices.ContainsFunc(m.views, func(v *view) bool { return v.global == to }) {
			l.ping(Route{Local: local, To: to})
		}
	}
}

func (m *Mesh) onPing(a arrival, f *fields) {
	nonce, run := f.u64(), f.u32()
	if !f.ok {
		return
	}
	var flags uint8
	var twin netip.AddrPort
	if m.serves() {
		flags = pongRelays
	}
	if a.route.Relay == nil {
		twin = a.links[0].sawRun(run, a.route.To)
	}
	m.answer(a, appendAddr(appendAddr(append(binary.BigEndian.AppendUint64([]byte{byte(kindPong)}, nonce), flags), a.route.To), twin))
}

func (m *Mesh) onPong(a arrival, f *fields) {
	nonce, flags, seenAt, twin := f.u64(), f.u8(), f.addr(), f.addr()
	p, found := m.pings[nonce]
	if !f.ok || !found || !slices.Contains(a.links, p.link) {
		return
	}
	delete(m.pings, nonce)
	l, now := p.link, time.Now()
	if l.heard(a.route, true); twin.IsValid() {
		m.ownTwin.note(twin.Addr(), netip.Addr{})
	}
	if l.isOn(p.route) || m.keeps(l) && p.route.Relay == nil {
		l.awaited, l.misses, l.answered = time.Time{}, 0, now
		if rtt := max(now.Sub(p.sent), time.Microsecond); l.rtt == 0 {
			l.rtt = rtt
		} else {
			l.rtt += (rtt - l.rtt) / 4
		}
	}
	if p.route.Relay == nil && !wire.IsNodeRLOC(l.Addr) {
		m.relayAnswered(l, a, flags&pongRelays != 0, seenAt)
	}
}
