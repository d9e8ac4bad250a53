package mesh

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// Send implements [decent.Mesh].
func (m *Mesh) Send(message []byte, from, to netip.AddrPort) {
	select {
	case m.queue <- outgoing{message, from, to}:
	default:
		m.drops.Count(dropOverload)
	}
}

func (m *Mesh) controlFrame(out outgoing, withRelays bool) []byte {
	var relays []netip.AddrPort
	for _, addr := range m.relayAddrs() {
		if withRelays { // for when this path has closed; a relay that is used speaks for itself
			relays = append(relays, dataPort(addr))
		}
	}
	return append(appendAddr(appendAddr(appendAddrs([]byte{byte(kindControl)}, relays), out.from), out.to), out.message...)
}

func (m *Mesh) sendControl(out outgoing) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.link(out.to.Addr())
	if l == nil {
		m.drops.Count(dropOverload)
		return
	}
	// What is in use has its pings to go by.
	if !l.unanswered.IsZero() && time.Since(l.unanswered) >= answerTime && !m.active[l] {
		l.reroute()
	}
	route := l.current()
	if l.unanswered.IsZero() && awaitsAnswer(out.message) {
		l.unanswered = time.Now()
	}
	switch {
	case route == nil:
		m.drops.Count(dropNoRelay)
	case wire.IsProbe(out.message) && out.from.Port() == out.to.Port():
		l.sendExchange(*route, out)
	case route.Relay != nil:
		m.relayControl(*route, out)
	default:
		l.sendFrame(*route, out.patience(), m.controlFrame(out, true))
	}
}

func awaitsAnswer(message []byte) bool {
	t := wire.TypeOf(message)
	return t == wire.TypeMapRegister || t == wire.TypeEncapsulated || t == wire.TypeMapRequest && wire.IsProbe(message)
}

// relayControl needs no keys with the destination, since each message is authenticated in itself.
func (m *Mesh) relayControl(by Route, out outgoing) {
	m.carry(by, out.to.Addr(), out.patience(), slices.Concat(clearHeader, m.controlFrame(out, false)))
}

// sendExchange takes a key exchange every way that needs no keys, or that still has them.
func (l *Link) sendExchange(current Route, out outgoing) {
	m := l.mesh
	if s := l.keys().Latest(); s != nil && current.Relay == nil {
		if m.carry(current, l.Addr, lasting, seal(nil, s, m.controlFrame(out, true))); time.Since(l.directHeard) < minTimeout {
			return
		}
	}
	if !l.isHidden() && l.direct.To.IsValid() {
		m.config.Write(out.message, l.direct.Local, out.to)
	}
	if current.Relay != nil {
		m.relayControl(current, out)
		return
	}
	// Only by a relay that is ready, or two exchanges could each wait for the other.
	for _, r := range l.routes() {
		if r.Relay != nil && (l.isHidden() || r.Relay.keys().Latest() != nil) {
			m.relayControl(r, out)
			return
		}
	}
}

// sendFrame seals a frame for the link's node, once there are keys.
func (l *Link) sendFrame(by Route, wait patience, frame []byte) {
	withKeys(l.keys(), wait, len(frame), func(s *session.Session) { l.mesh.carry(by, l.Addr, wait, seal(nil, s, frame)) })
}

// patience is how long a packet may wait for keys.
type patience time.Duration

const (
	lasting patience = math.MaxInt64 // until the key exchange fails
	// brief is for a registration. By then its sender tries another way, and this one
	// could arrive when its withdrawal is over.
	brief = patience(answerTime)
)

func (out outgoing) patience() patience {
	if wire.TypeOf(out.message) == wire.TypeMapRegister {
		return brief
	}
	return lasting
}

func withKeys(keys *session.Channel, wait patience, size int, send func(*session.Session)) {
	s := keys.Session()
	if s == nil {
		s = keys.HoldFor(time.Duration(wait), size, send)
	}
	if s != nil {
		send(s)
	}
}

// Carry sends a data packet to the link's node by a route. It may keep the bytes.
func (l *Link) Carry(by Route, packet []byte) { l.mesh.carry(by, l.Addr, lasting, packet) }

// carry needs no lock.
func (m *Mesh) carry(by Route, to netip.Addr, wait patience, packet []byte) {
	if by.Relay == nil {
		m.config.Write(packet, by.Local, by.To)
		return
	}
	frame := append(make([]byte, RelayHeaderSize, RelayHeaderSize+len(packet)), packet...)
	putRelayHeader(frame, kindForward, to)
	withKeys(by.Relay.channel, wait, len(frame), func(s *session.Session) { m.config.Write(seal(nil, s, frame), by.Local, by.To) })
}

// answer sends a frame back the way that one came, under the same keys.
func (m *Mesh) answer(a arrival, frame []byte) {
	m.carry(a.route, a.links[0].Addr, lasting, seal(nil, a.session, frame))
}
