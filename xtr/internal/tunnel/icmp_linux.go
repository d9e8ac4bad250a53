package tunnel

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
)

// icmpError returns the error that answers p, or nil if none may be sent.
func (t *Tunnel) icmpError(p packet.IP, kind packet.ICMPError, from netip.Addr) packet.IP {
	limit := t.icmp
	if kind.IsTooBig() {
		limit = t.tooBig
	}
	if !limit.Allow() {
		return nil
	}
	return kind.Append(nil, p, from)
}

// tell hands an error, if there is one, to the host.
func (in *instance) tell(reply packet.IP) {
	if reply != nil {
		in.device.Queues[0].NewWriter().Write([][]byte{make([]byte, packet.OffloadSize), reply})
	}
}

// answer sends the source of p an error: through the host, or back through the tunnel
// if this node was only passing p on, since its host need not forward.
func (r *itr) answer(p packet.IP, kind packet.ICMPError, from netip.Addr) {
	reply, to := r.icmpError(p, kind, from), p.Source()
	if reply == nil || !r.config.Reencapsulate && len(r.in.Sites) == 0 || !r.in.overlay.Contains(to) || r.in.local.Contains(to) {
		r.in.tell(reply)
	} else {
		r.resolve(r.in.cache, packet.Frame{IP: reply})
	}
}
