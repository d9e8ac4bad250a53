// Package mesh connects members that cannot simply reach each other: those behind a
// NAT or a firewall, of different address families, or with a broken route between.
//
// Such a node is known by its node RLOC. It keeps a way open to two members that can
// be reached, and these relay for it. Packets start through a relay, while both ends
// try each other's addresses, and move to a direct path when one works. All of it uses
// the data port, so that a NAT has to know only one.
package mesh

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// ProbePort stands for the socket from which RLOC-probes come, between node RLOCs.
const ProbePort = wire.ControlPort + 1

const (
	// The bounds on what others can make a node hold.
	maxLinks     = 20_000
	maxAddresses = 8 // of one node, and as many of its relays
	maxQueued    = 4096
	// linkLife is how long a link that nothing uses is kept. It outlasts any cached mapping.
	linkLife = 10 * time.Minute
)

const (
	dropBadFrame   decent.Reason = "bad-mesh-packet"
	dropNoRelay    decent.Reason = "no-relay"
	dropNotRelayed decent.Reason = "not-relayed"
	dropRelayLimit decent.Reason = "relay-limit"
	dropOverload   decent.Reason = "overload"
)

// Config is what [New] needs.
type Config struct {
	Endpoint *decent.Endpoint
	Domain   *trust.Domain // the members'
	Sessions *session.Table
	// Write sends a packet from the data port on a bound address. It must not keep the bytes.
	Write func(packet []byte, local netip.Addr, to netip.AddrPort)
	// Probed takes what arrives at ProbePort.
	Probed func(message []byte, from netip.AddrPort)
	// Serve has the node relay for others, up to Limit bytes a second unless that is 0.
	Serve bool
	Limit int
}

// A Mesh is one node's part. It implements [decent.Mesh].
type Mesh struct {
	config Config
	self   netip.Addr
	run    uint32 // tells this process from a twin
	drops  *decent.Drops
	limit  *rate.Limiter // nil if there is none

	// queue decouples callers that hold locks of their own.
	queue   chan outgoing
	wake    chan struct{}
	cancel  context.CancelFunc
	workers sync.WaitGroup

	// reporting keeps what the endpoint is told in order. It is taken before mu.
	reporting sync.Mutex
	reported  decent.Reach

	mu      sync.Mutex
	links   map[netip.Addr]*Link
	active  map[*Link]bool // those that are pinged
	pings   map[uint64]ping
	members map[netip.Addr]*member
	views   []*view // of each bound address
	pruned  time.Time
	relaying
	notices
}

type outgoing struct {
	message  []byte
	from, to netip.AddrPort
}

// New adds a mesh to an endpoint.
func New(config Config) *Mesh {
	e := config.Endpoint
	m := &Mesh{
		config: config, self: wire.NodeRLOC(e.ID()), run: rand.Uint32() | 1, drops: e.Drops(),
		queue: make(chan outgoing, maxQueued), wake: make(chan struct{}, 1), cancel: func() {},
		links: map[netip.Addr]*Link{}, active: map[*Link]bool{}, pings: map[uint64]ping{}, members: map[netip.Addr]*member{},
	}
	if config.Limit > 0 {
		m.limit = rate.NewLimiter(rate.Limit(config.Limit), max(config.Limit/10, 1<<16))
	}
	m.resample()
	e.SetMesh(config.Domain, m)
	e.Intercept(m.receiveInfo)
	m.resetViews(e.Bound())
	m.report()
	return m
}

// Start begins to work. The data port must be open.
func (m *Mesh) Start() {
	ctx, cancel := context.WithCancel(context.Background())
	m.cancel = cancel
	m.workers.Go(func() {
		for wait := time.Duration(0); decent.Pause(ctx, wait, m.wake); m.report() {
			wait = m.step(time.Now())
		}
	})
	m.workers.Go(func() {
		for {
			select {
			case out := <-m.queue:
				m.sendControl(out)
			case <-ctx.Done():
				return
			}
		}
	})
}

// Close stops the mesh.
func (m *Mesh) Close() {
	m.cancel()
	m.workers.Wait()
}

func (m *Mesh) nudge() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// A deadline is the soonest of the times that it has been given.
type deadline struct{ time.Time }

func (d *deadline) by(t time.Time) {
	if t.Before(d.Time) {
		d.Time = t
	}
}

// step does what is due, and returns the time until more is.
func (m *Mesh) step(now time.Time) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := &deadline{now.Add(linkLife)}
	m.survey(now, next)
	m.keepRelays(now, next)
	for l := range m.active {
		l.step(now, next)
	}
	for nonce, p := range m.pings {
		if now.Sub(p.sent) > lateLimit {
			delete(m.pings, nonce)
		}
	}
	if now.Sub(m.pruned) >= linkLife {
		m.prune(now)
	}
	return max(next.Sub(now), time.Millisecond)
}

func (m *Mesh) prune(now time.Time) {
	m.pruned = now
	for addr, l := range m.links {
		if !m.active[l] && now.Sub(l.needed) > linkLife {
			delete(m.links, addr)
		}
	}
	for addr, known := range m.members {
		if now.Sub(known.met) > memberLife && m.links[addr] == nil {
			delete(m.members, addr)
		}
	}
	m.resample()
}

// Move binds the node to other addresses. With the same ones, it only looks again at
// how it is reached, since the host's routes have changed.
func (m *Mesh) Move(bound []netip.Addr) error {
	m.reporting.Lock()
	defer m.reporting.Unlock()
	m.mu.Lock()
	old := m.views
	m.resetViews(bound)
	reach := m.reach(time.Now())
	m.mu.Unlock()

	err := m.config.Endpoint.Rebind(bound, reach)
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.nudge()
	if err != nil {
		m.views = old
		return err
	}
	m.reported = reach
	m.resample()
	for _, known := range m.members {
		known.shunned, known.failures = time.Time{}, 0
	}
	for _, l := range m.links {
		l.relocate(bound)
	}
	for l := range m.active {
		l.moved = true
	}
	return nil
}
