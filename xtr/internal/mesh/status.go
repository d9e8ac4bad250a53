package mesh

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

// A notice is something that was seen lately, between two addresses.
type notice struct {
	one, other netip.Addr
	at         time.Time
}

func (n *notice) note(one, other netip.Addr) { *n = notice{one, other, time.Now()} }
func (n *notice) recent() bool               { return time.Since(n.at) < 3*keepalive }

type notices struct{ ownTwin, othersTwin notice }

// twins is what shows two machines with one identity behind NATs, where they share a
// node RLOC: a process that a later one seemed to have replaced is heard again.
type twins struct {
	run, earlierRun uint32
	at, earlierAt   netip.AddrPort
	changed, caught time.Time
}

// sawRun returns where the sender's twin is, if it has one.
func (l *Link) sawRun(run uint32, at netip.AddrPort) netip.AddrPort {
	if run != l.run {
		if run == l.earlierRun && (time.Since(l.changed) > lateLimit || time.Since(l.caught) < clientLife) {
			l.caught = time.Now()
			l.mesh.othersTwin.note(at.Addr(), l.at.Addr())
		}
		l.run, l.earlierRun, l.earlierAt, l.changed = run, l.run, l.at, time.Now()
	}
	if l.at = at; time.Since(l.caught) < clientLife {
		return l.earlierAt
	}
	return netip.AddrPort{}
}

// Status is how a node is reached, and what it does for others.
type Status struct {
	// Hidden says that it is behind a NAT or a firewall, and Public is how it looks from outside.
	Hidden bool
	Public []netip.AddrPort
	Relays []netip.Addr
	// Serves says that it relays, which it has done for Relayed bytes.
	Serves   bool
	Relayed  uint64
	Problems []decent.Problem
}

// Status returns a snapshot.
func (m *Mesh) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := Status{Hidden: m.isHidden(), Relays: m.relayAddrs(), Serves: m.serves(), Relayed: m.relayed.Load()}
	settled := true
	for _, v := range m.views {
		if settled = settled && time.Since(v.began) > lateLimit; v.global.IsValid() {
			s.Public = append(s.Public, v.global)
		}
	}
	// A home router filters IPv6 too, but translates IPv4. This is the host's own firewall.
	onlyFiltered := !slices.ContainsFunc(m.views, func(v *view) bool { return v.asking || !v.closed || v.global != dataPort(v.local) })
	if s.Hidden && onlyFiltered && m.config.Serve {
		s.Problems = append(s.Problems, decent.Problem{
			Code: "port-blocked", Message: fmt.Sprintf("a firewall keeps others from UDP port 4342 of %v, so this node needs a relay, and cannot be one", m.views[0].local),
			Fix: "open UDP ports 4341 and 4342; if they are meant to be closed, write serve = false in [relay]",
		})
	}
	if s.Hidden && len(s.Relays) == 0 && settled {
		s.Problems = append(s.Problems, decent.Problem{
			Code: "no-relay", Message: "this node is behind a NAT or a firewall, and no member relays for it, so others like it cannot reach it",
			Fix: "keep one member running that has a public address, with UDP ports 4341 and 4342 open and serve = true in [relay]",
		})
	}
	if n := m.ownTwin; n.recent() {
		s.Problems = append(s.Problems, decent.TwinProblem(fmt.Sprintf("another machine, at %v, has the same identity as this one", n.one)))
	}
	if n := m.othersTwin; n.recent() {
		s.Problems = append(s.Problems, decent.TwinProblem(fmt.Sprintf("the machines at %v and %v have the same identity", n.one, n.other)))
	}
	return s
}

// Describe returns the route in use to an RLOC, if any, and its round trip, if known.
func (m *Mesh) Describe(addr netip.Addr) (*Route, time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l := m.links[addr]; l != nil {
		return l.route.Load(), l.rtt
	}
	return nil, 0
}
