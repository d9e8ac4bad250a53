package tunnel

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// This file puts the outer headers on a packet whose way is chosen, and seals it.

// roomOn returns the length of the longest inner packet that fits. One of this length
// is about to be sent.
func roomOn(way *mapcache.Way, length int) int {
	if way.Channel == nil {
		return way.Room(length)
	}
	return way.Room(length+session.Overhead) - session.Overhead
}

// aim sets the outer headers for p and its segments (RFC 9300 §5.3, RFC 6040 §4.1).
func (r *itr) aim(entry *mapcache.Entry, way *mapcache.Way, s *session.Session, p packet.IP, flow uint64) {
	port := int(flow >> 56 % sourcePorts)
	r.route = udp.Route{Socket: r.ports[way.Local].senders[port][r.lane], To: netip.AddrPortFrom(way.Remote, wire.DataPort), TTL: p.TTL(), TOS: p.TOS()}
	r.header = r.headerFor(r.in, entry, way, p).Append(r.header[:0])
	r.session, r.stream = s, r.slot*sourcePorts+port
}

func (r *itr) emit(p packet.IP, room int) {
	if len(p) <= room {
		r.put(p)
		return
	}
	// Each piece is put once it has been written, which is when the next is asked for.
	r.pieces = r.pieces[:0]
	if !p.Fragment(room, r.nextPiece) {
		r.drops.Count(dropTooBig)
	}
	r.nextPiece(0)
}

func (r *itr) nextPiece(size int) []byte {
	if len(r.pieces) > 0 {
		r.put(r.pieces)
	}
	r.pieces = slices.Grow(r.pieces[:0], size)[:size]
	return r.pieces
}

// put copies or seals an inner packet into the send buffer.
func (r *itr) put(p []byte) {
	if r.session == nil {
		space := r.sender.Next(r.route, len(r.header)+len(p))
		copy(space[copy(space, r.header):], p)
		return
	}
	space := r.sender.Next(r.route, len(r.header)+len(p)+session.Overhead)
	copy(space, r.header)
	if r.session.Seal(space, p, r.stream); r.route.TTL <= lowTTL {
		r.expiring.keep(space, p)
	}
}
