package decent

import (
	"net/netip"
	"slices"
)

// IsLocal reports whether addr is one of this node's RLOCs.
func (e *Endpoint) IsLocal(addr netip.Addr) bool { return e.sockets[addr] != nil }

// CanReach reports whether this node has an RLOC of addr's family.
func (e *Endpoint) CanReach(addr netip.Addr) bool {
	return slices.ContainsFunc(e.config.RLOCs, func(rloc netip.Addr) bool { return rloc.BitLen() == addr.BitLen() })
}

// SourcesFor returns the RLOCs from which this node can send to an address, first
// the one that the host's routes pick.
func (e *Endpoint) SourcesFor(to netip.Addr) []netip.Addr {
	sources := slices.DeleteFunc(slices.Clone(e.config.RLOCs), func(rloc netip.Addr) bool { return rloc.BitLen() != to.BitLen() })
	if len(sources) > 1 {
		if i := slices.Index(sources, e.config.Network.SourceFor(to)); i > 0 {
			sources[0], sources[i] = sources[i], sources[0]
		}
	}
	return sources
}

// SourceFor returns the RLOC from which to send to an address, or the zero Addr if
// the node has none of that family. A sender that hears nothing takes the next
// turn, and so gets past a link that is dead without the routes knowing.
func (e *Endpoint) SourceFor(to netip.Addr, turn int) netip.Addr {
	sources := e.SourcesFor(to)
	if len(sources) == 0 {
		return netip.Addr{}
	}
	return sources[turn%len(sources)]
}
