package mapcache

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// A Hop is one RLOC that a mapping names, with whom to expect there.
type Hop struct {
	session.Peer
	// Clear says that data to and from it is not encrypted.
	Clear bool
	// Transit says that it is on an explicit path, before the end.
	Transit bool
}

// An Origin is where a data packet has come from.
type Origin struct {
	Session *session.Session // nil for cleartext
	Addr    netip.Addr       // the outer source
}

// Hops is the routers of one mapping.
type Hops []Hop

// Find returns the hop that a packet has come from, or nil.
func (hops Hops) Find(from Origin) *Hop {
	for i := range hops {
		if h := &hops[i]; from.Session != nil && h.Is(from.Session) || from.Session == nil && h.Clear && h.Addr == from.Addr {
			return h
		}
	}
	return nil
}

func (hops Hops) at(addr netip.Addr) (Hop, bool) {
	for _, h := range hops {
		if h.Addr == addr {
			return h, h.Clear || h.Domain != nil
		}
	}
	return Hop{}, false
}
