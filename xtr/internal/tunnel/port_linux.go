package tunnel

import (
	"errors"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv6"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// sourcePorts is how many outer source ports the flows are hashed over, so that the
// underlay and the far end's cores can tell them apart (RFC 9300 §12).
const sourcePorts = 8

// A port is the sockets of one RLOC. Each list has one for each lane.
type port struct {
	receivers []*udp.Socket
	senders   [sourcePorts][]*udp.Socket
}

func (t *Tunnel) openPort(rloc netip.Addr) (err error) {
	p, guard := new(port), t.config.Guard
	t.ports[rloc] = p
	if p.receivers, err = udp.Listen(netip.AddrPortFrom(rloc, wire.DataPort), t.lanes, t.config.Offload); err != nil {
		return err
	}
	for i := range p.senders {
		if p.senders[i], err = udp.Listen(netip.AddrPortFrom(rloc, 0), t.lanes, t.config.Offload); err != nil {
			return err
		}
		for _, socket := range p.senders[i] {
			// IPv4 finds the link for a multicast by its source address.
			if err = socket.MakeSender(); rloc.Is6() && guard.Link(rloc) != nil {
				err = errors.Join(err, ipv6.NewPacketConn(socket.Conn).SetMulticastInterface(guard.Link(rloc)))
			}
			if err != nil {
				return err
			}
		}
	}
	for _, socket := range p.all() {
		guard.Adopt(rloc, socket.Conn)
	}
	if t.probeSockets[rloc], err = guard.ListenUDP(netip.AddrPortFrom(rloc, 0)); err != nil {
		delete(t.probeSockets, rloc)
		return err
	}
	return udp.ForbidFragments(t.probeSockets[rloc].(syscall.Conn), rloc.Is4())
}

func (p *port) all() []*udp.Socket {
	all := append([]*udp.Socket{}, p.receivers...)
	for _, sockets := range p.senders {
		all = append(all, sockets...)
	}
	return all
}

// Send sends a whole data packet to another node's data port.
func (t *Tunnel) Send(packet []byte, from, to netip.Addr) {
	t.config.Guard.Before(from, to)
	if _, err := t.ports[from].receivers[0].Conn.WriteToUDPAddrPort(packet, netip.AddrPortFrom(to, wire.DataPort)); err != nil {
		t.drops.Count(dropSendFailed)
	}
}

// watchFaults acts on the underlay's ICMP errors about a socket's packets.
func (t *Tunnel) watchFaults(socket *udp.Socket) {
	socket.ReadFaults(func(fault udp.Fault) {
		if fault.MTU > 0 {
			t.paths.TooBig(socket.Local, fault.To, fault.MTU)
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
		config := decent.MulticastConfig{Group: netip.AddrPortFrom(group, wire.DataPort), Source: t.config.Endpoint.SourceFor(group, 0), TTL: 1}
		t.groupSocket, err = t.config.Guard.ListenMulticast(config)
	}
	return err
}
