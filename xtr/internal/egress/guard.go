// Package egress makes a node's own packets leave by the link that has their RLOC,
// when the host's routes would send them elsewhere: into the tunnel itself, or all
// through one of several links. It does so with socket options, so it changes no
// route or rule, and leaves nothing behind.
package egress

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"

	"github.com/gaissmai/bart"

	"github.com/lisp-decent/lisp-decent/decent"
)

// A Guard is the host's network, with sockets that it pins to their links as needed.
// It pins no sooner, since a pinned socket cannot use a route over any other link.
type Guard struct {
	decent.HostNetwork
	routes bart.Lite

	mu      sync.RWMutex
	links   map[netip.Addr]*net.Interface // of the RLOCs that are on a real link
	sockets map[netip.Addr][]syscall.Conn
	pinned  map[netip.Addr]bool
}

// NewGuard returns a guard for a node whose tunnel has these routes.
func NewGuard(rlocs []netip.Addr, routes []netip.Prefix) *Guard {
	g := &Guard{sockets: map[netip.Addr][]syscall.Conn{}, pinned: map[netip.Addr]bool{}}
	for _, route := range routes {
		g.routes.Insert(route)
	}
	g.SetRLOCs(rlocs)
	return g
}

// SetRLOCs finds the links of the node's RLOCs, which may have changed.
func (g *Guard) SetRLOCs(rlocs []netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.links
	g.links = map[netip.Addr]*net.Interface{}
	for _, rloc := range rlocs {
		if link := cmp.Or(linkOf(rloc), old[rloc]); link != nil { // one that is gone is down
			g.links[rloc] = link
		}
	}
	for rloc, link := range g.links {
		wasPinned := g.pinned[rloc] && old[rloc] != nil && old[rloc].Index == link.Index
		g.pinned[rloc] = g.pinned[rloc] || slices.ContainsFunc(rlocs, func(other netip.Addr) bool {
			return other.Is4() == rloc.Is4() && g.links[other] != nil && g.links[other].Index != link.Index
		})
		if g.pinned[rloc] && !wasPinned {
			for _, socket := range g.sockets[rloc] {
				g.pinSocket(rloc, socket)
			}
		}
	}
	for rloc, sockets := range g.sockets {
		if g.sockets[rloc] = slices.DeleteFunc(sockets, isClosed); len(g.sockets[rloc]) == 0 && g.links[rloc] == nil {
			delete(g.sockets, rloc)
			delete(g.pinned, rloc)
		}
	}
}

func isClosed(socket syscall.Conn) bool {
	raw, err := socket.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}

// Link returns the interface that has an RLOC, or nil if that leads nowhere.
func (g *Guard) Link(rloc netip.Addr) *net.Interface {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return g.links[rloc]
}

// State is what a node depends on in its host's network.
type State struct {
	Down []netip.Addr // the RLOCs whose links are down
	// Gateways stands for the default routes on the RLOCs' links.
	Gateways string
}

// Adopt puts a socket that is bound to an RLOC under the guard.
func (g *Guard) Adopt(rloc netip.Addr, socket syscall.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sockets[rloc] = append(g.sockets[rloc], socket); g.pinned[rloc] && g.links[rloc] != nil {
		g.pinSocket(rloc, socket)
	}
}

// Before must be called before an adopted socket first sends to an address.
func (g *Guard) Before(rloc, to netip.Addr) {
	if !g.routes.Contains(to) {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.pinned[rloc] && g.links[rloc] != nil {
		g.pinned[rloc] = true
		for _, socket := range g.sockets[rloc] {
			g.pinSocket(rloc, socket)
		}
	}
}

func (g *Guard) pinSocket(rloc netip.Addr, socket syscall.Conn) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = pin(raw, rloc.Is4(), g.links[rloc]) // if it fails, the tunnel still drops what comes round
	}
}

// Dialer returns one whose connections to an address stay out of the tunnel.
func (g *Guard) Dialer(to netip.Addr) *net.Dialer {
	g.mu.RLock()
	defer g.mu.RUnlock()
	for rloc, link := range g.links {
		if rloc.Is4() == to.Is4() && !to.IsLoopback() && g.routes.Contains(to) {
			return &net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error { return pin(raw, false, link) }}
		}
	}
	return new(net.Dialer)
}

// Listener returns the settings for a server on an RLOC, so that its answers stay out
// of the tunnel if that covers any of these clients.
func (g *Guard) Listener(rloc netip.Addr, clients []netip.Addr) (config net.ListenConfig) {
	if link := g.Link(rloc); link != nil && slices.ContainsFunc(clients, g.routes.Contains) {
		config.Control = func(network, _ string, raw syscall.RawConn) error { return pin(raw, network == "udp4", link) }
	}
	return config
}

func (g *Guard) listenOne(local netip.AddrPort) (decent.Socket, error) {
	socket, err := g.HostNetwork.ListenUDP(local)
	if err != nil {
		return nil, err
	}
	guarded := guardedSocket{socket.(*net.UDPConn), g, local.Addr()}
	g.Adopt(local.Addr(), guarded)
	return guarded, nil
}

type guardedSocket struct {
	*net.UDPConn
	guard *Guard
	rloc  netip.Addr
}

func (s guardedSocket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	s.guard.Before(s.rloc, to.Addr())
	return s.UDPConn.WriteToUDPAddrPort(b, to)
}
