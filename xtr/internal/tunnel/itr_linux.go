package tunnel

import (
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/groups"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tun"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// multicastTTL is the least for a multicast's outer header. Applications default to
// 1, meaning "this link", and to them the overlay is one link.
const multicastTTL = 64

// Each goroutine that sends has a slot, which with the source port gives its stream
// in a session. Sharing one is safe, and only makes reordering likelier.
const (
	slots    = session.Streams / sourcePorts
	lateSlot = slots - 1
)

// An itr encapsulates one instance's packets in one lane.
type itr struct {
	*Tunnel
	in         *instance
	lane, slot int
	sender     *udp.Sender
	segmenter  packet.Segmenter
	tally      traffic.Tally

	// Where, and behind what, the packets go that are being sent.
	route   udp.Route
	header  []byte
	session *session.Session // nil for cleartext
	stream  int
	link    *mesh.Link // set, with by, if the packets go through a relay
	by      *mesh.Route
	wrapped []byte // room for a packet before it is wrapped for that relay
	pieces  []byte // room for a fragment before it is sealed
}

func (t *Tunnel) newITR(in *instance, lane, slot int) *itr {
	failed := func(packets int) {
		for range packets {
			t.drops.Count(dropSendFailed)
		}
	}
	return &itr{Tunnel: t, in: in, lane: lane, slot: slot % slots, sender: udp.NewSender(failed), tally: t.config.Traffic.Sender()}
}

func (r *itr) flush() {
	r.sender.Flush()
	r.tally.Flush()
}

func (r *itr) run() {
	queue, buffer, flush := r.in.device.Queues[r.lane], make([]byte, tun.MaxFrame), r.flush
	for {
		raw, err := queue.Read(buffer, flush)
		if r.closing.Load() {
			return
		}
		if err != nil {
			r.config.Endpoint.Config().Log.Error("the tunnel device has failed", "device", r.in.Device, "error", err)
			return
		}
		if frame, ok := packet.ParseFrame(raw); !ok {
			r.drops.Count(dropBadPacket)
		} else if reason := r.take(frame); reason != "" {
			r.drops.Count(reason)
		}
	}
}

// take deals with a packet from the host, or returns why not.
func (r *itr) take(frame packet.Frame) decent.Reason {
	in, p := r.in, frame.IP
	source, to := p.Source(), p.Destination()
	switch {
	case to.IsMulticast() && p.IsMembership():
		in.joins.Report(p)
	case !to.IsGlobalUnicast() && !groups.Routable(to): // the host's chatter on its link
	case r.isOurs(p):
		return dropLoop
	case p.LISPHeaders() == 2: // RFC 9300 §4
		return dropThirdHeader
	case !in.inOverlay(source) && !r.config.ServePITR && !in.asPETR.Contains(source) && !p.IsICMPError():
		r.reject(frame, dropForeignSource, packet.Prohibited)
	case to.IsMulticast():
		cache := in.senders.Of(source)
		if cache == nil {
			return dropOverload
		}
		r.resolve(cache, frame)
	case in.viaPETR.Contains(to) && !in.overlay.Contains(to):
		r.forward(in.petr.Load(), frame)
	default:
		r.resolve(in.cache, frame)
	}
	return ""
}

// isOurs reports whether the host has routed one of this node's own LISP packets
// into the tunnel. The guard prevents that, unless the RLOC is on no real link.
func (r *itr) isOurs(p packet.IP) bool {
	from, to, ok := p.Ports()
	return ok && (to == wire.DataPort || to == wire.ControlPort || from == wire.ControlPort) &&
		p.Protocol() == packet.ProtocolUDP && r.config.Endpoint.IsLocal(p.Source())
}

func (r *itr) resolve(cache *mapcache.Cache, frame packet.Frame) {
	to := frame.IP.Destination()
	entry := cache.Find(to)
	if entry == nil {
		entry = r.in.holdForMapping(cache, frame)
	}
	if entry != nil {
		r.forward(entry, frame)
	}
}

func (in *instance) holdForMapping(cache *mapcache.Cache, frame packet.Frame) *mapcache.Entry {
	kept := packet.Frame{Offload: frame.Offload, IP: slices.Clone(frame.IP)}
	return cache.Miss(kept.IP.Destination(), len(kept.IP), func(entry *mapcache.Entry) {
		in.sendLate(func(late *itr) { late.forward(entry, kept) })
	})
}

// keyFor returns the session for a way, or reports that the frame is held until there is one.
func (r *itr) keyFor(entry *mapcache.Entry, way *mapcache.Way, frame packet.Frame) (s *session.Session, ready bool) {
	if way.Channel == nil {
		return nil, true
	}
	if s = way.Channel.Session(); s == nil {
		s = r.in.holdForKey(entry, way, frame)
	}
	return s, s != nil
}

func (in *instance) holdForKey(entry *mapcache.Entry, way *mapcache.Way, frame packet.Frame) *session.Session {
	kept := packet.Frame{Offload: frame.Offload, IP: slices.Clone(frame.IP)}
	return way.Channel.Hold(len(kept.IP), func(s *session.Session) {
		in.sendLate(func(late *itr) {
			if flow := kept.IP.FlowHash(); kept.IP.Destination().IsMulticast() {
				late.copyTo(entry, way, s, kept.IP, flow)
			} else {
				late.unicast(entry, way, s, kept, flow)
			}
		})
	})
}

func (r *itr) forward(entry *mapcache.Entry, frame packet.Frame) {
	p := frame.IP
	flow := p.FlowHash()
	switch {
	case p.TTL() == 0:
		r.drops.Count(dropTTL)
	case p.Destination().IsMulticast():
		r.replicate(entry, frame, flow)
	default:
		if way := entry.Path(flow); way == nil {
			r.refuse(entry.Record, frame)
		} else if s, ready := r.keyFor(entry, way, frame); ready {
			r.unicast(entry, way, s, frame, flow)
		}
	}
}

func (r *itr) unicast(entry *mapcache.Entry, way *mapcache.Way, s *session.Session, frame packet.Frame, flow uint64) {
	p := frame.IP
	// The other end takes a sealed packet's checksum on trust.
	if s != nil && frame.IsDamaged() || !r.segmenter.Reset(frame) {
		r.drops.Count(dropBadPacket)
		return
	}
	longest := r.segmenter.Longest()
	room := roomOn(way, longest)
	// IPv6 is promised 1,280 bytes on every link, so up to there it is cut as well.
	if longest > room && !p.MayFragment() && (p.Is4() || longest > packet.MinIPv6MTU) {
		if !p.Is4() {
			room = max(room, packet.MinIPv6MTU)
		}
		r.drops.Count(dropTooBig)
		r.answer(r.segmenter.Next(), packet.TooBig(room), p.Destination())
		return
	}
	if !r.aim(entry, way, s, p, flow) {
		return
	}
	for segment := r.segmenter.Next(); segment != nil; segment = r.segmenter.Next() {
		r.emit(segment, room)
	}
}

// replicate sends a copy to each receiver. What is too long for one is cut up, since
// a multicast sender cannot be told.
func (r *itr) replicate(entry *mapcache.Entry, frame packet.Frame, flow uint64) {
	if frame.IsDamaged() {
		r.drops.Count(dropBadPacket)
		return
	}
	if entry.Record.Negative() || !r.segmenter.Reset(frame) {
		r.drops.Count(dropNoReceiver)
		return
	}
	for segment := r.segmenter.Next(); segment != nil; segment = r.segmenter.Next() {
		for way := range entry.Copies() {
			if s, ready := r.keyFor(entry, way, packet.Frame{IP: segment}); ready {
				r.copyTo(entry, way, s, segment, flow)
			}
		}
	}
}

func (r *itr) copyTo(entry *mapcache.Entry, way *mapcache.Way, s *session.Session, p packet.IP, flow uint64) {
	if r.aim(entry, way, s, p, flow) {
		r.route.TTL = max(r.route.TTL, multicastTTL)
		r.emit(p, roomOn(way, len(p)))
	}
}

// refuse answers a packet that has nowhere to go. Even told to forward natively,
// the node does not: an overlay address never leaks to the underlay.
func (r *itr) refuse(rec wire.Record, frame packet.Frame) {
	reason, kind := dropNoMapping, packet.HostUnreachable
	switch {
	case !rec.Negative():
		reason = dropNoLocator
	case rec.Action == wire.DropPolicyDenied || rec.Action == wire.DropAuthFailure:
		kind = packet.Prohibited
	}
	r.reject(frame, reason, kind)
}

// reject counts a drop and tells its sender. The error comes from the packet's
// destination, since the host would discard one from its own address.
func (r *itr) reject(frame packet.Frame, reason decent.Reason, kind packet.ICMPError) {
	if r.drops.Count(reason); r.segmenter.Reset(frame) {
		r.answer(r.segmenter.Next(), kind, frame.IP.Destination())
	}
}
