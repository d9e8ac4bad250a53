package tunnel

import (
	"cmp"
	"errors"
	"net/netip"
	"syscall"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// sourcePorts is how many outer source ports the flows are hashed over, so that the
// underlay and the far end's cores can tell them apart (RFC 9300 §12).
const sourcePorts = 8

const receiveBatch = 16

// A port is the sockets of one RLOC. Each list has one for each lane.
type port struct {
	bound     netip.Addr
	probes    decent.Socket
	receivers []*udp.Socket
	senders   [sourcePorts][]*udp.Socket
}

// Rebind moves the data port to other addresses of the host. If it fails, the old ones stay.
func (t *Tunnel) Rebind(rlocs []netip.Addr) error {
	old, ports := *t.ports.Load(), map[netip.Addr]*port{}
	var opened []*port
	for _, rloc := range rlocs {
		if ports[rloc] = old[rloc]; old[rloc] == nil {
			ports[rloc] = &port{bound: rloc}
			opened = append(opened, ports[rloc])
			if err := t.openPort(ports[rloc]); err != nil {
				for _, p := range opened {
					p.close()
				}
				return err
			}
		}
		if public := t.config.Endpoint.Preference(rloc).Public; public.IsValid() {
			ports[public] = ports[rloc]
		}
	}
	t.ports.Store(&ports)
	for rloc, p := range old {
		if ports[rloc] == nil {
			p.close()
		}
	}
	for _, p := range opened {
		if t.running {
			t.startPort(p)
		}
	}
	return nil
}

func (t *Tunnel) startPort(p *port) {
	t.workers.Go(func() { decent.ReadLoop(p.probes, t.paths.Receive) })
	for lane := range t.lanes {
		t.workers.Go(func() {
			t.newETR(p.bound, lane, t.lanes+lane).run(p.receivers[lane].NewReceiver(receiveBatch, udp.MaxTrain))
		})
		for _, sockets := range p.senders {
			t.workers.Go(func() { t.watchFaults(sockets[lane]) })
		}
	}
}

func (p *port) close() {
	if udp.CloseAll(p.all()); p.probes != nil {
		_ = p.probes.Close() // a UDP socket has nothing to flush
	}
}

func (t *Tunnel) openPort(p *port) (err error) {
	rloc, guard := p.bound, t.config.Guard
	var offload udp.Offload
	if t.config.Offload {
		offload = udp.Segments | udp.Coalesces
	}
	if p.receivers, err = udp.Listen(netip.AddrPortFrom(rloc, wire.DataPort), t.lanes, offload); err != nil {
		return err
	}
	for i := range p.senders {
		if p.senders[i], err = udp.Listen(netip.AddrPortFrom(rloc, 0), t.lanes, offload); err != nil {
			return err
		}
		for _, socket := range p.senders[i] {
			// IPv4 finds the link for a multicast by its source address.
			if err = socket.MakeSender(); rloc.Is6() && guard.Link(rloc) != nil {
				err = errors.Join(err, socket.SetMulticastLink(guard.Link(rloc)))
			}
			if err != nil {
				return err
			}
		}
	}
	for _, socket := range p.all() {
		guard.Adopt(rloc, socket)
	}
	if p.probes, err = guard.ListenUDP(netip.AddrPortFrom(rloc, 0)); err != nil {
		return err
	}
	for _, socket := range p.receivers { // the mesh sends from these
		err = errors.Join(err, udp.ForbidFragments(socket, rloc.Is4()))
	}
	return errors.Join(err, udp.ForbidFragments(p.probes.(syscall.Conn), rloc.Is4()))
}

func (p *port) all() []*udp.Socket {
	all := append([]*udp.Socket{}, p.receivers...)
	for _, sockets := range p.senders {
		all = append(all, sockets...)
	}
	return all
}

// Send sends a whole packet from the data port on a bound address.
func (t *Tunnel) Send(packet []byte, local netip.Addr, to netip.AddrPort) {
	if p := (*t.ports.Load())[local]; p != nil {
		t.config.Guard.Before(local, to.Addr())
		if p.receivers[0].WriteTo(packet, to) == nil {
			return
		}
	}
	t.drops.Count(dropSendFailed)
}

func (t *Tunnel) sendProbe(message []byte, local netip.Addr, to netip.AddrPort) {
	if wire.IsNodeRLOC(local) {
		t.config.Mesh.Send(message, netip.AddrPortFrom(local, mesh.ProbePort), to)
	} else if p := (*t.ports.Load())[local]; p != nil {
		_, _ = p.probes.WriteToUDPAddrPort(message, to) // one that cannot be sent is one that is not answered
	}
}

func (t *Tunnel) publicOf(bound netip.Addr) netip.Addr {
	return cmp.Or(t.config.Endpoint.Preference(bound).Public, bound)
}

// watchFaults acts on the underlay's ICMP errors about a socket's packets.
func (t *Tunnel) watchFaults(socket *udp.Socket) {
	socket.ReadFaults(func(fault udp.Fault) {
		if fault.MTU > 0 {
			t.paths.TooBig(t.publicOf(socket.Local), fault.To, fault.MTU)
			return
		}
		// A TTL ran out in the underlay. Passed on, that shows the hop to traceroute.
		header, err := wire.DecodeDataHeader(fault.Payload)
		if in := t.instance(header.Instance); err == nil && in != nil {
			if p, ok := t.expiring.inner(header, fault.Payload); ok && p.Is4() == fault.ExpiredAt.Is4() {
				in.tell(t.icmpError(p, packet.TimeExceeded, fault.ExpiredAt))
			}
		}
	})
}

func (t *Tunnel) joinUnderlayGroup() (err error) {
	if group := t.config.UnderlayGroup; group.IsValid() {
		config := decent.MulticastConfig{Group: netip.AddrPortFrom(group, wire.DataPort), Source: t.config.Endpoint.BoundOf(t.config.Endpoint.SourceFor(nil, group, 0)), TTL: 1}
		t.groupSocket, err = t.config.Guard.ListenMulticast(config)
	}
	return err
}
