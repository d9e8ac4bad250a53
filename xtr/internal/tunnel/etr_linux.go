package tunnel

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// An etr decapsulates what arrives at one socket.
type etr struct {
	*Tunnel
	local, public netip.Addr // the bound address, and the RLOC that it is
	outlets       []outlet
	// resolved is the mapping that the packet in hand has waited for.
	resolved *mapcache.Entry
	// last spares the rest of a batch the checks that one of its packets has passed.
	last  passed
	tally traffic.Tally
}

// passed is all on which the checks of a packet from the overlay depend.
type passed struct {
	out    *outlet
	from   mapcache.Origin
	packet packet.IP // for its addresses
}

func (p *passed) covers(out *outlet, a *arrival) bool {
	return p.out == out && p.from == a.from && p.packet.SameAddresses(a.packet)
}

// An arrival is a data packet, decrypted if it was sealed.
type arrival struct {
	header wire.DataHeader
	packet packet.IP
	from   mapcache.Origin
	local  netip.Addr
}

// An outlet leads on within one instance.
type outlet struct {
	*instance
	coalescer *packet.Coalescer // to its device
	onward    *itr              // back into the tunnel; nil unless the node re-encapsulates
}

func (t *Tunnel) newETR(local netip.Addr, lane, slot int) *etr {
	r := &etr{Tunnel: t, local: local, public: t.publicOf(local), tally: t.config.Traffic.Receiver()}
	for _, in := range t.instances {
		writer := in.device.Queues[lane].NewWriter()
		out := outlet{instance: in, coalescer: packet.NewCoalescer(in.device.Offload, func(parts [][]byte) {
			if !writer.Write(parts) {
				t.drops.Count(dropDeviceRefused)
			}
		})}
		if t.config.Reencapsulate || len(in.Sites) > 0 {
			out.onward = t.newITR(in, lane, slot)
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
			r.count(r.decapsulate(rest[:size], train))
			rest = rest[size:]
		}
	}
	r.flush()
}

func (r *etr) count(reason decent.Reason) {
	if reason != "" && reason != held {
		r.drops.Count(reason)
	}
}

func (r *etr) flush() {
	r.last = passed{}
	r.tally.Flush()
	for _, out := range r.outlets {
		if out.coalescer.Flush(); out.onward != nil {
			out.onward.flush()
		}
	}
}

// decapsulate passes one packet on, or returns why not.
func (r *etr) decapsulate(data []byte, outer *udp.Train) decent.Reason {
	header, err := wire.DecodeDataHeader(data)
	if err != nil {
		return dropTruncated
	}
	a := arrival{header: header, from: mapcache.Origin{Addr: outer.From.Addr()}, local: r.public}
	if header.Instance == wire.ControlInstance || outer.From.Port() == wire.ControlPort && r.config.Mesh != nil {
		if data, a.from.Addr = r.config.Control(data, outer.From, r.local); data == nil {
			return ""
		}
		header, _ = wire.DecodeDataHeader(data) // the mesh has done so too
		a.header, a.local = header, wire.NodeRLOC(r.config.Endpoint.ID())
	}
	inner := data[wire.DataHeaderSize:]
	switch {
	case header.KeyID != 0 && r.sessions == nil:
		return r.suspect(dropEncrypted, a.from, netip.Addr{})
	case header.KeyID != 0:
		if inner, a.from.Session, err = r.sessions.Open(data); err != nil {
			return session.ReasonFor(err)
		}
	}
	out := r.outlet(header.Instance)
	if out == nil {
		return dropInstance
	}
	var ok bool
	switch a.packet, ok = packet.Parse(inner); {
	case !ok:
		return dropBadPacket
	case a.from.Session == nil && !r.mayBeClear(out, a.packet, a.from.Addr):
		return r.suspect(dropCleartext, a.from, a.packet.Source())
	case !a.packet.Decapsulate(outer.TTL, outer.TOS):
		return dropCongestion
	}
	return r.accept(out, &a)
}

func (r *etr) accept(out *outlet, a *arrival) decent.Reason {
	if !r.last.covers(out, a) {
		delivered := out.delivers(a.packet)
		if reason := r.vouch(out, *a, delivered); reason != "" {
			return reason
		}
		r.last = passed{}
		if r.tally.Turn(peerOf(a.from.Session, a.from.Addr)); !delivered {
			r.tally.Add(len(a.packet))
			return r.passOn(out, *a)
		}
		if out.inOverlay(a.packet.Source()) { // or else it depends on what an ICMP error quotes
			r.last = passed{out, a.from, a.packet}
		}
	}
	if h := &a.header; h.HasVersions || h.HasNonce || h.HasLocatorStatus {
		if reason := r.heed(out.instance, *a); reason != "" {
			return reason
		}
	}
	if r.tally.Add(len(a.packet)); a.from.Session != nil { // its sender has checked it
		out.coalescer.AddIntact(a.packet)
	} else {
		out.coalescer.Add(a.packet)
	}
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
func (r *etr) passOn(out *outlet, a arrival) decent.Reason {
	p := a.packet
	to := p.Destination()
	switch {
	case to.IsMulticast():
		return dropNotJoined
	case !out.overlay.Contains(to):
		return dropNotOurs
	case !r.config.Reencapsulate && !out.sites.Contains(to) && !out.sites.Contains(p.Source()):
		r.solicit(out.instance, a) // the sender's mapping is out of date
		return dropNotOurs
	case p.TTL() <= 1:
		if a.local.Is4() == p.Is4() {
			out.onward.answer(p, packet.TimeExceeded, a.local)
		}
		return dropTTL
	}
	p.SetTTL(p.TTL() - 1)
	out.onward.resolve(out.cache, packet.Frame{IP: p})
	return ""
}

// solicit asks a packet's sender to look its destination up again.
func (r *etr) solicit(in *instance, a arrival) {
	source := wire.HostEID(in.ID, a.packet.Source())
	domain, itr := r.hopAt(source, a.from.Addr, r.config.Policy.IsSite(source)).Domain, a.from.Addr
	if s := a.from.Session; s != nil && !s.IsAt(itr) { // that is a NAT
		itr = s.Addrs()[0]
	}
	r.responder.Solicit(domain, r.config.Endpoint.SourceFor(domain, itr, 0), itr, wire.HostEID(in.ID, a.packet.Destination()))
}

func (r *etr) outlet(instance uint32) *outlet {
	for i := range r.outlets {
		if r.outlets[i].ID == instance {
			return &r.outlets[i]
		}
	}
	return nil
}
