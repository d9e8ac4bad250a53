package decent

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// IsLocal reports whether an address is this node's, in any of its forms.
func (e *Endpoint) IsLocal(addr netip.Addr) bool {
	return e.place.Load().sockets[addr] != nil || addr == wire.NodeRLOC(e.id)
}

// CanReach reports whether this node has an RLOC of an address's family, or needs none.
func (e *Endpoint) CanReach(addr netip.Addr) bool {
	if wire.IsNodeRLOC(addr) {
		return e.mesh != nil
	}
	return slices.ContainsFunc(e.Bound(), func(rloc netip.Addr) bool { return rloc.BitLen() == addr.BitLen() })
}

// Meshes reports whether the nodes of a domain can be reached through NATs and relays.
func (e *Endpoint) Meshes(domain *trust.Domain) bool { return e.mesh != nil && domain == e.meshDomain }

// SourcesFor returns the RLOCs from which this node can send to a node of a domain,
// first the one that the host's routes pick. It is the node RLOC where no other will do.
func (e *Endpoint) SourcesFor(domain *trust.Domain, to netip.Addr) []netip.Addr {
	place, meshed := e.place.Load(), e.Meshes(domain) && !to.IsMulticast() && !e.IsLocal(to)
	var sources []netip.Addr
	for _, rloc := range place.bound {
		if rloc.BitLen() == to.BitLen() && !wire.IsNodeRLOC(to) && (!meshed || !slices.Contains(place.reach.Closed, rloc)) {
			sources = append(sources, e.publicOf(rloc))
		}
	}
	if len(sources) == 0 && meshed {
		return []netip.Addr{wire.NodeRLOC(e.id)}
	}
	if len(sources) > 1 {
		if i := slices.Index(sources, e.publicOf(e.config.Network.SourceFor(to))); i > 0 {
			sources[0], sources[i] = sources[i], sources[0]
		}
	}
	return sources
}

// SourceFor returns the RLOC from which to send, or the zero Addr if there is none. A
// sender that hears nothing takes the next turn, and so gets past a link that is dead
// without the routes knowing, and at last through a relay.
func (e *Endpoint) SourceFor(domain *trust.Domain, to netip.Addr, turn int) netip.Addr {
	sources := e.SourcesFor(domain, to)
	if len(sources) == 0 {
		return netip.Addr{}
	}
	// Each twice first, since one loss says little.
	if round := 2*len(sources) + 1; turn >= round-1 && e.Meshes(domain) && e.mesh.CanRelay(to) {
		if turn %= round; turn == round-1 {
			return wire.NodeRLOC(e.id)
		}
	}
	return sources[turn%len(sources)]
}
