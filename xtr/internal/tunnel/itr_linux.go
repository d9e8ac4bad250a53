package tunnel

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tun"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// An itr encapsulates one instance's packets in one lane.
type itr struct {
	*Tunnel
	in        *instance
	lane      int
	sender    *udp.Sender
	segmenter packet.Segmenter
	host      *tun.Writer // for ICMP errors
}

func (t *Tunnel) newITR(in *instance, lane int) *itr {
	failed := func(packets int) {
		for range packets {
			t.drops.Count(dropSendFailed)
		}
	}
	return &itr{Tunnel: t, in: in, lane: lane, sender: udp.NewSender(failed), host: in.device.Queues[lane].NewWriter()}
}

func (r *itr) run() {
	queue, buffer, flush := r.in.device.Queues[r.lane], make([]byte, tun.MaxFrame), r.sender.Flush
	for {
		frame, err := queue.Read(buffer, flush)
		if r.closing.Load() {
			return
		}
		if err != nil {
			r.config.Endpoint.Config().Log.Error("the tunnel device has failed", "device", r.in.Device, "error", err)
			return
		}
		r.route(frame)
	}
}

func (r *itr) route(frame []byte) {
	offload, p, ok := packet.ParseFrame(frame)
	if !ok {
		r.drops.Count(dropBadPacket)
		return
	}
	to := p.Destination()
	if !to.IsGlobalUnicast() { // the host's chatter on a new link
		return
	}
	if r.isOurs(p) {
		r.drops.Count(dropLoop)
		return
	}
	entry := r.in.cache.Find(to)
	if entry == nil {
		entry = r.in.cache.Miss(to, frame)
	}
	if entry != nil {
		r.forward(entry, offload, p)
	}
}

// isOurs reports whether the host has routed one of this node's own LISP packets
// into the tunnel, as it does if the overlay covers another node's RLOC.
func (r *itr) isOurs(p packet.IP) bool {
	from, _, ok := p.Ports()
	return ok && (from == wire.DataPort || from == wire.ControlPort) && p.Protocol() == packet.ProtocolUDP && r.config.Endpoint.IsLocal(p.Source())
}

// release sends the frames that waited for an entry.
func (r *itr) release(entry *mapcache.Entry, frames [][]byte) {
	for _, frame := range frames {
		offload, p, _ := packet.ParseFrame(frame) // it was parsed before it was held
		r.forward(entry, offload, p)
	}
	r.sender.Flush()
}

func (r *itr) forward(entry *mapcache.Entry, offload packet.Offload, p packet.IP) {
	path := entry.Path(p.FlowHash())
	switch {
	case !r.segmenter.Reset(offload, p):
		r.drops.Count(dropBadPacket)
	case p.TTL() == 0:
		r.drops.Count(dropTTL)
	case path == nil:
		r.refuse(entry.Record, r.segmenter.Next())
	default:
		route := udp.Route{Socket: r.sockets[path.Local][r.lane], To: netip.AddrPortFrom(path.Remote, wire.DataPort), TTL: p.TTL(), TOS: p.TOS()}
		for segment := r.segmenter.Next(); segment != nil; segment = r.segmenter.Next() {
			space := r.sender.Next(route, len(r.in.header)+len(segment))
			copy(space[copy(space, r.in.header):], segment)
		}
	}
}

// refuse answers a packet that has nowhere to go. Even told to forward natively,
// the node does not: an overlay address never leaks to the underlay.
func (r *itr) refuse(rec wire.Record, p packet.IP) {
	reason, kind := dropNoMapping, packet.HostUnreachable
	switch {
	case !rec.Negative():
		reason = dropNoLocator
	case rec.Action == wire.DropPolicyDenied || rec.Action == wire.DropAuthFailure:
		kind = packet.Prohibited
	}
	r.reject(p, reason, kind)
}

// reject counts a drop and tells its sender. The error comes from the packet's
// destination, since the host would discard one from its own address.
func (r *itr) reject(p packet.IP, reason decent.Reason, kind packet.ICMPError) {
	r.drops.Count(reason)
	if !r.icmp.Allow() {
		return
	}
	if frame := kind.Append(make([]byte, packet.OffloadSize), p, p.Destination()); frame != nil {
		r.host.Write([][]byte{frame})
	}
}
