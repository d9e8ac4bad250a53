package mesh

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// This file is a node's work as a relay. What it passes on is sealed from end to end,
// so unlike the RTR of the NAT drafts it cannot read it.

// clientLife is how long a node that has kept its hole open is still tried there.
const clientLife = 3 * keepalive

var buffers = sync.Pool{New: func() any { return new([]byte) }}

func (m *Mesh) serves() bool {
	for _, v := range m.views {
		if !v.closed {
			return m.config.Serve
		}
	}
	return false
}

// forward passes a member's packet on to another.
func (m *Mesh) forward(frame []byte, from *session.Session, by Route) {
	to := relayedNode(frame)
	keys, onward := m.onward(from, by, to)
	switch {
	case keys == nil:
		m.drops.Count(dropNotRelayed)
		frame[0] = byte(kindRefused)
		m.config.Write(seal(nil, from, frame[:RelayHeaderSize]), by.Local, by.To)
		return
	case m.limit != nil && !m.limit.AllowN(time.Now(), len(frame)):
		m.drops.Count(dropRelayLimit)
		return
	}
	m.relayed.Add(uint64(len(frame) - RelayHeaderSize))
	putRelayHeader(frame, kindForwarded, wire.NodeRLOC(from.ID))
	s := keys.Session()
	if s == nil {
		m.forwardLater(keys, frame, onward)
		return
	}
	buffer := buffers.Get().(*[]byte)
	*buffer = seal(*buffer, s, frame)
	m.config.Write(*buffer, onward.Local, onward.To)
	buffers.Put(buffer)
}

// forwardLater cannot see what it holds, so it takes all for registrations.
func (m *Mesh) forwardLater(keys *session.Channel, frame []byte, by Route) {
	kept := slices.Clone(frame)
	withKeys(keys, brief, len(kept), func(s *session.Session) { m.config.Write(seal(nil, s, kept), by.Local, by.To) })
}

// onward returns no keys for a destination that this node does not relay to.
func (m *Mesh) onward(from *session.Session, by Route, to netip.Addr) (*session.Channel, Route) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if sender := m.link(wire.NodeRLOC(from.ID)); sender != nil { // for the answers
		sender.heard(by, false)
	}
	l := m.links[to]
	if l == nil && m.members[to] != nil { // never to an address that only the sender has named
		l = m.link(to)
	}
	if !m.serves() || l == nil || !l.hasDirect(clientLife) || !l.isHidden() && m.members[to] == nil {
		return nil, Route{}
	}
	l.needed = time.Now()
	return l.keys(), l.direct
}
