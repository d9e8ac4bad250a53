// Package decenttest runs nodes without an operating system: it has a packet
// network with loss, delay and partitions, a DNS and a disk, all in memory.
// Under testing/synctest, minutes on it pass in milliseconds.
package decenttest

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Faults is what the network does to each packet.
type Faults struct {
	Delay time.Duration // one way
	// Jitter adds up to this much delay at random, and so reorders packets.
	Jitter      time.Duration
	Loss        float64 // a probability
	Duplication float64 // a probability
}

// A Packet is one UDP datagram.
type Packet struct {
	From, To netip.AddrPort
	Payload  []byte
}

// Size returns the length of the packet with its IP and UDP headers.
func (p Packet) Size() int {
	if p.To.Addr().Is4() {
		return 20 + 8 + len(p.Payload)
	}
	return 40 + 8 + len(p.Payload)
}

// A Network is one link on which any address may be bound. It implements
// [decent.Network].
type Network struct {
	mu      sync.Mutex
	random  *rand.Rand
	faults  Faults
	filter  func(Packet) bool
	tap     func(Packet)
	sockets map[netip.AddrPort][]*socket // several only for a group
}

// NewNetwork returns a network without faults. The seed decides the fate of packets.
func NewNetwork(seed uint64) *Network {
	return &Network{random: rand.New(rand.NewPCG(seed, 0)), sockets: map[netip.AddrPort][]*socket{}}
}

// SetFaults changes what happens to packets from now on.
func (n *Network) SetFaults(faults Faults) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.faults = faults
}

// SetFilter lets only the packets pass that it approves; all, if it is nil. For a
// multicast it is asked about each receiver. It must not use the network.
func (n *Network) SetFilter(pass func(Packet) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.filter = pass
}

// Isolate is a filter that cuts these addresses off from all others.
func (n *Network) Isolate(side ...netip.Addr) {
	n.SetFilter(func(p Packet) bool { return slices.Contains(side, p.From.Addr()) == slices.Contains(side, p.To.Addr()) })
}

// SetTap shows f every packet sent, one at a time. It must not use the network.
func (n *Network) SetTap(f func(Packet)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tap = f
}

// ListenUDP implements [decent.Network].
func (n *Network) ListenUDP(local netip.AddrPort) (decent.Socket, error) {
	return n.listen(local, local)
}

// ListenMulticast implements [decent.Network].
func (n *Network) ListenMulticast(config decent.MulticastConfig) (decent.Socket, error) {
	const anyPort = 49152
	return n.listen(config.Group, netip.AddrPortFrom(config.Source, anyPort))
}

// SourceFor implements [decent.Network]. There are no routes to go by.
func (*Network) SourceFor(netip.Addr) netip.Addr { return netip.Addr{} }

func (n *Network) listen(bound, source netip.AddrPort) (decent.Socket, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.sockets[bound]) > 0 && !bound.Addr().IsMulticast() {
		return nil, &net.OpError{Op: "listen", Net: "udp", Addr: net.UDPAddrFromAddrPort(bound), Err: syscall.EADDRINUSE}
	}
	const queueLength = 1024
	s := &socket{network: n, bound: bound, source: source, queue: make(chan *Packet, queueLength), closed: make(chan struct{})}
	n.sockets[bound] = append(n.sockets[bound], s)
	return s, nil
}

// Send puts a packet on the network, whatever its source.
func (n *Network) Send(p Packet) {
	p.Payload = bytes.Clone(p.Payload)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.tap != nil {
		n.tap(p)
	}
	for _, receiver := range n.sockets[p.To] {
		if n.filter != nil && !n.filter(Packet{p.From, netip.AddrPortFrom(receiver.source.Addr(), p.To.Port()), p.Payload}) {
			continue
		}
		n.carry(&p, receiver)
		if n.random.Float64() < n.faults.Duplication {
			n.carry(&p, receiver)
		}
	}
}

func (n *Network) carry(p *Packet, receiver *socket) {
	if n.random.Float64() < n.faults.Loss {
		return
	}
	if delay := n.faults.Delay + time.Duration(n.random.Int64N(int64(n.faults.Jitter)+1)); delay > 0 {
		time.AfterFunc(delay, func() { receiver.enqueue(p) })
	} else {
		receiver.enqueue(p)
	}
}

type socket struct {
	network       *Network
	bound, source netip.AddrPort
	queue         chan *Packet
	closed        chan struct{}
}

func (s *socket) enqueue(p *Packet) {
	select {
	case s.queue <- p:
	default: // a full buffer drops, as the kernel's does
	}
}

func (s *socket) ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error) {
	select {
	case p := <-s.queue:
		return copy(b, p.Payload), p.From, nil
	case <-s.closed:
		return 0, netip.AddrPort{}, net.ErrClosed
	}
}

func (s *socket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	select {
	case <-s.closed:
		return 0, net.ErrClosed
	default:
		s.network.Send(Packet{s.source, to, b})
		return len(b), nil
	}
}

func (s *socket) Close() error {
	n := s.network
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.Index(n.sockets[s.bound], s)
	if i < 0 {
		return net.ErrClosed
	}
	n.sockets[s.bound] = slices.Delete(n.sockets[s.bound], i, i+1)
	close(s.closed)
	return nil
}
