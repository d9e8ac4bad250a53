package tunnel

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/groups"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tun"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// multicastTTL is the least for a multicast's outer header. Applications default to
// 1, meaning "this link", and to them the overlay is one link.
const multicastTTL = 64

// An itr encapsulates one instance's packets in one lane.
type itr struct {
	*Tunnel
	in        *instance
	lane      int
	sender    *udp.Sender
	segmenter packet.Segmenter

	// Where, and behind what, the packets go that are being sent.
	route  udp.Route
	header []byte
}

func (t *Tunnel) newITR(in *instance, lane int) *itr {
	failed := func(packets int) {
		for range packets {
			t.drops.Count(dropSendFailed)
		}
	}
	return &itr{Tunnel: t, in: in, lane: lane, sender: udp.NewSender(failed)}
}

func (r *itr) run() {
	queue, buffer, flush := r.in.device.Queues[r.lane], make([]byte, tun.MaxFrame), r.sender.Flush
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
		r.forward(in.petr, frame)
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
		entry = cache.Miss(to, frame)
	}
	if entry != nil {
		r.forward(entry, frame)
	}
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
		if path := entry.Path(flow); path != nil {
			r.unicast(entry, path, frame, flow)
		} else {
			r.refuse(entry.Record, frame)
		}
	}
}

func (r *itr) unicast(entry *mapcache.Entry, path *paths.Path, frame packet.Frame, flow uint64) {
	p := frame.IP
	if !r.segmenter.Reset(frame) {
		r.drops.Count(dropBadPacket)
		return
	}
	longest := r.segmenter.Longest()
	room := path.Room(longest)
	// IPv6 is promised 1,280 bytes on every link, so up to there it is cut as well.
	if longest > room && !p.MayFragment() && (p.Is4() || longest > packet.MinIPv6MTU) {
		if !p.Is4() {
			room = max(room, packet.MinIPv6MTU)
		}
		r.drops.Count(dropTooBig)
		r.answer(r.segmenter.Next(), packet.TooBig(room), p.Destination())
		return
	}
	r.aim(entry, path, p, flow)
	for segment := r.segmenter.Next(); segment != nil; segment = r.segmenter.Next() {
		r.emit(segment, room)
	}
}

// replicate sends a copy to each receiver. What is too long for one is cut up, since
// a multicast sender cannot be told.
func (r *itr) replicate(entry *mapcache.Entry, frame packet.Frame, flow uint64) {
	if entry.Record.Negative() || !r.segmenter.Reset(frame) {
		r.drops.Count(dropNoReceiver)
		return
	}
	for segment := r.segmenter.Next(); segment != nil; segment = r.segmenter.Next() {
		for path := range entry.Copies() {
			r.aim(entry, path, segment, flow)
			r.route.TTL = max(r.route.TTL, multicastTTL)
			r.emit(segment, path.Room(len(segment)))
		}
	}
}

// aim sets the outer headers for p and its segments (RFC 9300 §5.3, RFC 6040 §4.1).
func (r *itr) aim(entry *mapcache.Entry, path *paths.Path, p packet.IP, flow uint64) {
	socket := r.ports[path.Local].senders[flow>>56%sourcePorts][r.lane]
	r.route = udp.Route{Socket: socket, To: netip.AddrPortFrom(path.Remote, wire.DataPort), TTL: p.TTL(), TOS: p.TOS()}
	r.header = r.headerFor(r.in, entry, path, p).Append(r.header[:0])
}

func (r *itr) emit(p packet.IP, room int) {
	if len(p) <= room {
		copy(r.space(len(p)), p)
	} else if !p.Fragment(room, r.space) {
		r.drops.Count(dropTooBig)
	}
}

// space returns the place in the send buffer for an inner packet of this size.
func (r *itr) space(size int) []byte {
	space := r.sender.Next(r.route, len(r.header)+size)
	return space[copy(space, r.header):]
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
