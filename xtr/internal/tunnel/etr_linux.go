package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// An etr decapsulates what arrives at one socket.
type etr struct {
	*Tunnel
	local   netip.Addr
	outlets []outlet
}

// An outlet leads on within one instance.
type outlet struct {
	*instance
	coalescer *packet.Coalescer // to its device
	onward    *itr              // back into the tunnel; nil unless the node re-encapsulates
}

func (t *Tunnel) newETR(local netip.Addr, lane int) *etr {
	r := &etr{Tunnel: t, local: local}
	for _, in := range t.instances {
		writer := in.device.Queues[lane].NewWriter()
		out := outlet{instance: in, coalescer: packet.NewCoalescer(in.device.Offload, func(parts [][]byte) {
			if !writer.Write(parts) {
				t.drops.Count(dropDeviceRefused)
			}
		})}
		if t.config.Reencapsulate {
			out.onward = t.newITR(in, lane)
		}
		r.outlets = append(r.outlets, out)
	}
	return r
}

func (r *etr) run(receiver *udp.Receiver) {
	for {
		trains, err := receiver.Read()
		if err != nil {
			return
		}
		r.unload(trains)
	}
}

// runGroup reads what is sent to the underlay group, except by this node.
func (r *etr) runGroup(socket decent.Socket) {
	decent.ReadLoop(socket, func(data []byte, from netip.AddrPort) {
		// This socket does not tell the outer header, so the inner one stands.
		if p, ok := packet.Parse(data[min(wire.DataHeaderSize, len(data)):]); ok && p.Destination().IsMulticast() && !r.config.Endpoint.IsLocal(from.Addr()) {
			r.unload([]udp.Train{{From: from, TTL: p.TTL(), TOS: p.TOS(), Size: len(data), Data: data}})
		}
	})
}

func (r *etr) unload(trains []udp.Train) {
	for i := range trains {
		train := &trains[i]
		for rest, more := train.Data, true; more; more = len(rest) > 0 {
			size := min(train.Size, len(rest))
			if reason := r.decapsulate(rest[:size], train); reason != "" {
				r.drops.Count(reason)
			}
			rest = rest[size:]
		}
	}
	for _, out := range r.outlets {
		if out.coalescer.Flush(); out.onward != nil {
			out.onward.sender.Flush()
		}
	}
}

// decapsulate passes one packet on, or returns why not.
func (r *etr) decapsulate(data []byte, outer *udp.Train) decent.Reason {
	header, err := wire.DecodeDataHeader(data)
	from := outer.From.Addr()
	switch {
	case err != nil:
		return dropTruncated
	case header.KeyID != 0:
		return dropEncrypted
	case header.Instance == wire.ControlInstance:
		r.config.Control(data[wire.DataHeaderSize:], from)
		return ""
	}
	out := r.outlet(header.Instance)
	if out == nil {
		return dropInstance
	}
	p, ok := packet.Parse(data[wire.DataHeaderSize:])
	switch {
	case !ok:
		return dropBadPacket
	case !p.Decapsulate(outer.TTL, outer.TOS):
		return dropCongestion
	case !out.inOverlay(p.Source()) && !p.IsICMPError() && !slices.Contains(r.config.PITRs, from) && !slices.Contains(r.config.PETRs, from):
		if last := r.unlisted.Load(); last == nil || time.Since(last.At) > time.Second {
			r.unlisted.Store(&Stranger{from, p.Source(), time.Now()})
		}
		return dropForeignSource
	case !out.delivers(p):
		return r.passOn(out, p, from)
	}
	if reason := r.heed(header, out.instance, p, from); reason != "" {
		return reason
	}
	out.coalescer.Add(p)
	return ""
}

// delivers reports whether a packet is for this node's host, or for it to forward as a PETR.
func (out *outlet) delivers(p packet.IP) bool {
	to := p.Destination()
	if to.IsMulticast() {
		return out.joins.Wants(p.Source(), to) || out.groups.Contains(to)
	}
	return out.local.Contains(to) || out.asPETR.Contains(to) && to.IsGlobalUnicast() && !out.overlay.Contains(to)
}

// passOn re-encapsulates a packet for another node, if this one does that.
func (r *etr) passOn(out *outlet, p packet.IP, from netip.Addr) decent.Reason {
	to := p.Destination()
	switch {
	case to.IsMulticast():
		return dropNotJoined
	case !out.overlay.Contains(to):
		return dropNotOurs
	case out.onward == nil: // the sender's mapping is out of date
		r.responder.Solicit(r.local, from, wire.HostEID(out.ID, to))
		return dropNotOurs
	case p.TTL() <= 1:
		if r.local.Is4() == p.Is4() {
			out.onward.answer(p, packet.TimeExceeded, r.local)
		}
		return dropTTL
	}
	p.SetTTL(p.TTL() - 1)
	out.onward.resolve(out.cache, packet.Frame{IP: p})
	return ""
}

func (r *etr) outlet(instance uint32) *outlet {
	for i := range r.outlets {
		if r.outlets[i].ID == instance {
			return &r.outlets[i]
		}
	}
	return nil
}
