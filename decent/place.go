package decent

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is where a node is, which can change while it runs.

// A Mesh carries members' messages through NATs and relays. Its methods must not block.
type Mesh interface {
	// Send takes a message of which either end is a node RLOC. It may keep the bytes.
	Send(message []byte, from, to netip.AddrPort)
	// Meet gives the RLOC of a member.
	Meet(member netip.Addr)
	// Learn shows it a member's record, which may name relays.
	Learn(rec wire.Record)
	// CanRelay reports whether it knows a member that might reach an RLOC for this one.
	CanRelay(to netip.Addr) bool
	// HasAnswered reports whether a member has ever told this node how it looks from outside.
	HasAnswered(member netip.Addr) bool
}

// Reach is how a node looks from outside.
type Reach struct {
	// Closed is the bound addresses that cannot be reached unasked. If there are any,
	// the node registers its node RLOC in their place, with NAT beside it.
	Closed []netip.Addr
	NAT    wire.NATTraversal
	// Unsure holds registrations back while the node finds out.
	Unsure bool
}

// A place is replaced, and never changed.
type place struct {
	bound   []netip.Addr
	sockets map[netip.Addr]Socket // by bound and by public address
	reach   Reach
	down    []netip.Addr
}

// SetMesh gives the endpoint a mesh for one domain. Call it before adding a [System].
func (e *Endpoint) SetMesh(domain *trust.Domain, mesh Mesh) { e.meshDomain, e.mesh = domain, mesh }

// OnMove has f called when the node's locators have changed. Call it before the endpoint starts.
func (e *Endpoint) OnMove(f func()) { e.moveWatchers = append(e.moveWatchers, f) }

// Bound returns the addresses of the host that the node uses.
func (e *Endpoint) Bound() []netip.Addr { return e.place.Load().bound }

// BoundOf returns the address of the host behind one of the node's RLOCs.
func (e *Endpoint) BoundOf(rloc netip.Addr) netip.Addr {
	for bound, p := range e.config.Preferences {
		if p.Public == rloc && rloc.IsValid() {
			return bound
		}
	}
	return rloc
}

func (e *Endpoint) publicOf(bound netip.Addr) netip.Addr {
	return cmp.Or(e.config.Preferences[bound].Public, bound)
}

// RLOCs returns the addresses at which others reach the node.
func (e *Endpoint) RLOCs() []netip.Addr { return wire.IPs(e.addresses()) }

// addresses returns the RLOCs as locators have them.
func (e *Endpoint) addresses() (all wire.AFIList) {
	place := e.place.Load()
	for _, rloc := range place.bound {
		if !slices.Contains(place.reach.Closed, rloc) {
			all = append(all, wire.IP{Addr: e.publicOf(rloc)})
		}
	}
	if len(all) < len(place.bound) {
		all = append(all, wire.Hidden{RLOC: wire.NodeRLOC(e.id), NATTraversal: place.reach.NAT}.Address())
	}
	return all
}

// move changes the place, and tells the watchers.
func (e *Endpoint) move(change func(*place) error) error {
	e.moving.Lock()
	defer e.moving.Unlock()
	select {
	case <-e.closing:
		return errors.New("the node has stopped")
	default:
	}
	next := *e.place.Load()
	if err := change(&next); err != nil {
		return err
	}
	e.place.Store(&next)
	for _, f := range e.moveWatchers {
		f()
	}
	return nil
}

// SetReach says how the node looks from outside.
func (e *Endpoint) SetReach(reach Reach) {
	_ = e.move(func(p *place) error { p.reach = reach; return nil }) // fails only once closed
}

// SetDown says which RLOCs have lost their link. Later registrations and replies
// clear their R bit.
func (e *Endpoint) SetDown(rlocs []netip.Addr) {
	_ = e.move(func(p *place) error { p.down = rlocs; return nil }) // fails only once closed
}

// Rebind moves the control port to other addresses of the host. If it fails, the old ones stay.
func (e *Endpoint) Rebind(rlocs []netip.Addr, reach Reach) error {
	return e.move(func(p *place) error {
		if len(rlocs) == 0 {
			return errors.New("a node needs at least one RLOC")
		}
		old, sockets := p.sockets, map[netip.Addr]Socket{}
		for _, rloc := range rlocs {
			var err error
			if sockets[rloc] = old[rloc]; old[rloc] == nil {
				sockets[rloc], err = e.config.Network.ListenUDP(controlPort(rloc))
			}
			if err != nil {
				delete(sockets, rloc)
				closeExcept(sockets, old)
				return err
			}
		}
		for rloc, socket := range maps.Clone(sockets) {
			if sockets[e.publicOf(rloc)] = socket; old[rloc] == nil {
				e.readers.Go(func() { e.read(socket, e.publicOf(rloc)) })
			}
		}
		closeExcept(old, sockets)
		p.bound, p.sockets, p.reach, p.down = slices.Clone(rlocs), sockets, reach, nil
		return nil
	})
}

func closeExcept(sockets, kept map[netip.Addr]Socket) {
	for rloc, socket := range sockets {
		if kept[rloc] == nil {
			_ = socket.Close() // a UDP socket has nothing to flush, and may be here under two addresses
		}
	}
}

// meet tells the mesh of a node in a domain.
func (e *Endpoint) meet(domain *trust.Domain, addr netip.Addr) {
	if e.Meshes(domain) {
		e.mesh.Meet(addr)
	}
}

func (e *Endpoint) learn(rec wire.Record) {
	if e.mesh != nil {
		e.mesh.Learn(rec)
	}
}
