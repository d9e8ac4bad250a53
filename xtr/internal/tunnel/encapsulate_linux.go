package tunnel

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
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

// aim sets the outer headers for p and its segments (RFC 9300 §5.3, RFC 6040 §4.1). It
// reports false if the way leads nowhere at the moment.
func (r *itr) aim(entry *mapcache.Entry, way *mapcache.Way, s *session.Session, p packet.IP, flow uint64) bool {
	local, to, sourcePort := way.Local, netip.AddrPortFrom(way.Remote, wire.DataPort), int(flow>>56%sourcePorts)
	if r.link = nil; way.Link != nil {
		if r.by = way.Link.Route(); r.by == nil {
			r.drops.Count(dropNoRelay)
			return false
		}
		if local, to = r.by.Local, r.by.To; r.by.Relay != nil {
			r.link = way.Link
		}
	}
	port := (*r.ports.Load())[local]
	if port == nil { // the node has just moved
		r.drops.Count(dropSendFailed)
		return false
	}
	r.route = udp.Route{Socket: port.senders[sourcePort][r.lane], To: to, TTL: p.TTL(), TOS: p.TOS()}
	if way.Link != nil { // a NAT knows only this port, and a relay would not pass a TTL on
		r.route.Socket, r.route.TTL = port.receivers[r.lane], max(r.route.TTL, multicastTTL)
	}
	r.header = r.headerFor(r.in, entry, way, p).Append(r.header[:0])
	r.tally.Turn(peerOf(s, way.Remote))
	r.session, r.stream = s, r.slot*sourcePorts+sourcePort
	return true
}

func peerOf(s *session.Session, rloc netip.Addr) traffic.Peer {
	if s != nil {
		return traffic.Peer{ID: s.ID}
	}
	return traffic.Peer{RLOC: rloc}
}

func (r *itr) emit(p packet.IP, room int) {
	r.tally.Add(len(p))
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
	size := len(r.header) + len(p)
	if r.session != nil {
		size += session.Overhead
	}
	if r.link == nil {
		r.fill(r.sender.Next(r.route, size), p)
		return
	}
	r.wrapped = slices.Grow(r.wrapped[:0], mesh.RelayHeaderSize+size)[:mesh.RelayHeaderSize+size]
	r.fill(r.wrapped[mesh.RelayHeaderSize:], p)
	if relay := r.by.Relay.Keys().Session(); relay != nil {
		mesh.Wrap(r.sender.Next(r.route, size+mesh.RelayOverhead), r.wrapped, r.link.Addr, relay, r.stream)
	} else {
		r.link.Carry(*r.by, r.wrapped[mesh.RelayHeaderSize:])
	}
}

func (r *itr) fill(space, p []byte) {
	if rest := space[copy(space, r.header):]; r.session == nil {
		copy(rest, p)
	} else if r.session.Seal(space, p, r.stream); r.route.TTL <= lowTTL {
		r.expiring.keep(space, p)
	}
}
