package mesh

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// An arrival is how a frame has come.
type arrival struct {
	session *session.Session // nil for a control frame in a relayed packet
	route   Route
	links   []*Link // to its sender, by its node RLOC first
}

// Receive takes a sealed packet in instance-ID 0xffffff that came to a bound address.
// If it is a relayed packet of the tunnel, Receive returns that and its sender.
func (m *Mesh) Receive(packet []byte, from netip.AddrPort, local netip.Addr) ([]byte, netip.Addr) {
	frame, s := m.open(packet)
	if s == nil {
		return nil, netip.Addr{}
	}
	by := Route{Local: local, To: from}
	switch k := kind(frame[0]); {
	case k <= kindRefused && len(frame) < RelayHeaderSize:
		m.drops.Count(dropBadFrame)
	case k == kindForward:
		m.forward(frame, s, by)
	case k == kindForwarded:
		source, inner := relayedNode(frame), frame[RelayHeaderSize:]
		header, err := wire.DecodeDataHeader(inner)
		if err == nil && header.Instance != wire.ControlInstance && header.KeyID != 0 && wire.IsNodeRLOC(source) {
			return inner, source
		}
		m.receiveRelayed(header, inner, source, from.Addr())
	default:
		m.handle(frame, s, wire.NodeRLOC(s.ID), by, netip.Addr{})
	}
	return nil, netip.Addr{}
}

// open returns no session for what is not a member's frame.
func (m *Mesh) open(packet []byte) ([]byte, *session.Session) {
	frame, s, err := m.config.Sessions.Open(packet)
	switch {
	case err != nil:
		m.drops.Count(session.ReasonFor(err))
	case len(frame) == 0 || s.Domain != m.config.Domain:
		m.drops.Count(dropBadFrame)
	default:
		return frame, s
	}
	return nil, nil
}

func (m *Mesh) receiveRelayed(header wire.DataHeader, packet []byte, source, relay netip.Addr) {
	switch {
	case len(packet) <= wire.DataHeaderSize || !wire.IsNodeRLOC(source):
		m.drops.Count(dropBadFrame)
	case header.KeyID != 0:
		if frame, s := m.open(packet); s != nil {
			m.handle(frame, s, wire.NodeRLOC(s.ID), Route{}, relay)
		}
	case kind(packet[wire.DataHeaderSize]) == kindControl:
		m.handle(packet[wire.DataHeaderSize:], nil, source, Route{}, relay)
	default:
		m.drops.Count(dropBadFrame)
	}
}

// handle takes a frame that has come by a direct route, or else through a relay.
func (m *Mesh) handle(frame []byte, s *session.Session, source netip.Addr, by Route, relay netip.Addr) {
	if kind(frame[0]) == kindControl {
		m.onControl(fieldsOf(frame), s, source, by, relay)
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if a, ok := m.arrive(s, source, by, relay); ok {
		m.dispatch(a, frame, fieldsOf(frame))
	}
}

func (m *Mesh) onControl(f *fields, s *session.Session, source netip.Addr, by Route, relay netip.Addr) {
	relays, from, to := f.addrs(), f.addr(), f.addr()
	if !f.ok || !m.config.Endpoint.IsLocal(to.Addr()) || from.Addr() != source && !isHost(from.Addr()) {
		m.drops.Count(dropBadFrame)
		return
	}
	// In a community a member's word is not enough to say whose message this is.
	var sender *trust.Sender
	if m.config.Domain.Community() != nil && (s == nil || !s.IsAt(from.Addr())) {
		var err error
		if sender, err = m.config.Domain.Open(f.rest); err != nil || wire.NodeRLOC(sender.ID) != source {
			m.drops.Count(dropBadFrame)
			return
		}
	}
	m.mu.Lock()
	if s != nil || sender == nil || m.isNews(sender) {
		if a, ok := m.arrive(s, source, by, relay); ok {
			for _, each := range slices.Backward(relays) {
				a.links[0].addRelays(each.Addr())
			}
			// It answers by the RLOC that it was asked at. That any member could claim.
			if l := m.links[from.Addr()]; s == nil && l != nil && !l.isHidden() && (sender == nil || l.isOn(a.route)) {
				l.heard(a.route, false)
			}
		}
	}
	m.mu.Unlock()
	if to.Port() == ProbePort {
		m.config.Probed(f.rest, from)
	} else {
		m.config.Endpoint.Deliver(f.rest, from, to.Addr())
	}
}

// isNews keeps a relay from drawing a node's route to itself with a seal that it has kept.
func (m *Mesh) isNews(sender *trust.Sender) bool {
	l := m.link(wire.NodeRLOC(sender.ID))
	if l == nil || sender.Stamp <= l.stamp && l.route.Load() != nil {
		return false
	}
	l.stamp = max(l.stamp, sender.Stamp)
	return true
}

// arrive notes a sign of life on each link to a frame's sender.
func (m *Mesh) arrive(s *session.Session, source netip.Addr, by Route, relay netip.Addr) (a arrival, ok bool) {
	if relay.IsValid() {
		through := m.relayLink(relay)
		if through == nil {
			return a, false
		}
		by = through.through()
	}
	l := m.link(source)
	if l == nil || source == m.self {
		return a, false
	}
	a = arrival{session: s, route: by, links: []*Link{l}}
	if s != nil {
		for _, addr := range s.Addrs() {
			if other := m.links[addr]; other != nil && other != l && (by.Relay != nil || by.To.Addr() == addr) {
				a.links = append(a.links, other)
			}
		}
	}
	for _, each := range a.links {
		each.heard(by, false)
	}
	return a, true
}

func (m *Mesh) dispatch(a arrival, frame []byte, f *fields) {
	switch kind(frame[0]) {
	case kindPing:
		m.onPing(a, f)
	case kindPong:
		m.onPong(a, f)
		m.nudge()
	case kindCall:
		m.onCall(a, f)
		m.nudge()
	case kindRefused:
		if len(frame) >= RelayHeaderSize {
			m.onRefused(a, relayedNode(frame))
		}
	default:
		m.drops.Count(dropBadFrame)
	}
}

func (m *Mesh) onRefused(a arrival, destination netip.Addr) {
	l := m.links[destination]
	if l == nil {
		return
	}
	if r := l.route.Load(); r != nil && slices.Contains(a.links, r.Relay) {
		if !slices.Contains(l.refusers, r.Relay) {
			l.refusers = append(l.refusers, r.Relay)
		}
		if all := l.routes(); len(all) > 0 {
			l.take(all[0])
			l.nextPing = time.Now()
			m.nudge()
		}
	}
}
