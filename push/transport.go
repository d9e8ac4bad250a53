package push

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	dropNotRegister  decent.Reason = "bad-group-packet"
	dropTooManyPeers decent.Reason = "too-many-members"
	dropMulticast    decent.Reason = "multicast-send-failed"
)

// A transport carries Map-Registers to the group (RFC 9962 §4): to one member
// inside a data packet, or to all by IP multicast.
type transport struct {
	endpoint  *decent.Endpoint
	domain    *trust.Domain
	sendData  func(packet []byte, from, to netip.Addr)
	addrsOf   func(member netip.Addr) []netip.Addr
	multicast *Multicast
	readers   sync.WaitGroup

	mu      sync.Mutex
	current netip.Addr
	sockets []decent.Socket
}

func (t *transport) group() netip.Addr {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current
}

// open moves to a group. If it fails, the old one stays.
func (t *transport) open(group netip.Addr) error {
	sockets, err := t.listen(group)
	if err != nil {
		closeAll(sockets)
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	closeAll(t.sockets)
	t.current, t.sockets = group, sockets
	for _, socket := range sockets {
		t.readers.Go(func() {
			decent.ReadLoop(socket, func(message []byte, from netip.AddrPort) {
				// The sender's port is not one on which it listens (RFC 9301 §8.2).
				if !t.endpoint.IsLocal(from.Addr()) {
					deliver(t.endpoint, message, netip.AddrPortFrom(from.Addr(), wire.ControlPort))
				}
			})
		})
	}
	return nil
}

func (t *transport) listen(group netip.Addr) ([]decent.Socket, error) {
	if t.multicast == nil {
		return nil, nil
	}
	config := decent.MulticastConfig{Group: netip.AddrPortFrom(group, wire.ControlPort), Source: t.endpoint.BoundOf(t.endpoint.SourceFor(nil, group, 0)), TTL: t.multicast.TTL}
	if !config.Source.IsValid() {
		return nil, fmt.Errorf("native multicast to %v needs an RLOC of the same address family", group)
	}
	interfaces := t.multicast.Interfaces
	if len(interfaces) == 0 {
		interfaces = []string{""}
	}
	var sockets []decent.Socket
	for _, config.Interface = range interfaces {
		socket, err := t.endpoint.Config().Network.ListenMulticast(config)
		if err != nil {
			return sockets, err
		}
		sockets = append(sockets, socket)
	}
	return sockets, nil
}

// send tries, turn by turn, each of a member's addresses from each of this node's.
func (t *transport) send(message []byte, to netip.Addr, turn int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !to.IsMulticast() {
		addrs := t.addrsOf(to)
		to = addrs[turn%len(addrs)]
		from := t.endpoint.SourceFor(t.domain, to, turn/len(addrs))
		if wire.IsNodeRLOC(from) { // it has headers enough
			t.endpoint.Send(message, netip.AddrPortFrom(to, wire.ControlPort), from)
		} else if packet, err := encapsulate(message, from, t.current); err == nil {
			t.sendData(packet, from, to)
		}
		return
	}
	for _, socket := range t.sockets {
		if _, err := socket.WriteToUDPAddrPort(message, netip.AddrPortFrom(to, wire.ControlPort)); err != nil {
			t.endpoint.Drops().Count(dropMulticast)
		}
	}
}

// encapsulate wraps a message as a data packet to the group.
func encapsulate(message []byte, from, group netip.Addr) ([]byte, error) {
	if !group.IsValid() {
		return nil, errors.New("the group is not known yet")
	}
	if from.Is4() != group.Is4() {
		from = netip.PrefixFrom(group, 0).Masked().Addr()
	}
	inner := wire.Datagram{From: netip.AddrPortFrom(from, wire.ControlPort), To: netip.AddrPortFrom(group, wire.ControlPort), Payload: message}
	return inner.AppendBinary(wire.DataHeader{HasInstance: true, Instance: wire.ControlInstance}.Append(nil))
}

// Receive takes what followed the data header of a packet in instance-ID 0xffffff.
// It serves all the seed-groups of an endpoint.
func Receive(endpoint *decent.Endpoint, inner []byte, from netip.Addr) {
	d, err := wire.DecodeDatagram(inner)
	if err != nil || d.To.Port() != wire.ControlPort || !d.To.Addr().IsMulticast() {
		endpoint.Drops().Count(dropNotRegister)
		return
	}
	deliver(endpoint, d.Payload, netip.AddrPortFrom(from, d.From.Port()))
}

// deliver lets only Map-Registers in, so that one packet to the group cannot draw
// an unauthenticated answer from every member.
func deliver(endpoint *decent.Endpoint, message []byte, from netip.AddrPort) {
	if wire.TypeOf(message) != wire.TypeMapRegister {
		endpoint.Drops().Count(dropNotRegister)
		return
	}
	endpoint.Deliver(message, from, netip.Addr{})
}

func (t *transport) close() {
	t.mu.Lock()
	closeAll(t.sockets)
	t.sockets = nil
	t.mu.Unlock()
	t.readers.Wait()
}

func closeAll(sockets []decent.Socket) {
	for _, socket := range sockets {
		_ = socket.Close() // a UDP socket has nothing to flush
	}
}
