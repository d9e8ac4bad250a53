package decent

import (
	"bytes"
	"errors"
	"net"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file reads the control port.

const (
	// MaxPacket is room for a jumbo frame. What is longer is cut, and so fails to decode.
	MaxPacket = 9216
	// The bounds on Map-Registers that wait their turn. A longer one does not wait.
	maxQueuedRegisters    = 4096
	maxQueuedRegisterSize = 1500
)

// A PacketFunc takes a packet, and the address at its other end. The bytes are its own
// only until it returns.
type PacketFunc func(packet []byte, peer netip.AddrPort)

// A BatchSocket is a [Socket] that moves many packets with one system call.
type BatchSocket interface {
	Socket
	// Serve reads on every core until the socket is closed. Each of its goroutines gets
	// a handler, whose answers go out together once it has seen a batch.
	Serve(newHandler func(answer PacketFunc) PacketFunc)
}

// ReadLoop hands each packet of a socket to f, until the socket is closed.
func ReadLoop(socket Socket, f PacketFunc) {
	buffer := make([]byte, MaxPacket)
	for {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			f(buffer[:n], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()))
		}
	}
}

// A reader is one goroutine's state.
type reader struct {
	*Endpoint
	local  netip.Addr
	answer PacketFunc
	// registers, if set, leads to another goroutine, so that look-ups need not wait for them.
	registers chan<- queuedRegister

	record wire.PlainRecord
	reply  []byte
}

type queuedRegister struct {
	raw  []byte
	from netip.AddrPort
}

func (e *Endpoint) read(socket Socket, local netip.Addr) {
	select {
	case <-e.started:
	case <-e.closing:
		return
	}
	batched, ok := socket.(BatchSocket)
	if !ok {
		r := reader{Endpoint: e, local: local, answer: func(message []byte, to netip.AddrPort) { e.send(message, to, local) }}
		ReadLoop(socket, r.handle)
		return
	}
	registers := make(chan queuedRegister, maxQueuedRegisters)
	defer close(registers)
	e.readers.Go(func() {
		for queued := range registers {
			e.dispatch(queued.raw, queued.from, local, nil)
		}
	})
	batched.Serve(func(answer PacketFunc) PacketFunc {
		return (&reader{Endpoint: e, local: local, answer: answer, registers: registers}).handle
	})
}

func (r *reader) handle(raw []byte, from netip.AddrPort) {
	switch kind := wire.TypeOf(raw); {
	case kind == wire.TypeEncapsulated && r.resolver != nil && r.resolver.answerPlain(r, raw, from):
	case kind == wire.TypeMapRegister && r.registers != nil && len(raw) <= maxQueuedRegisterSize:
		select {
		case r.registers <- queuedRegister{bytes.Clone(raw), from}:
		default:
			r.drop(dropOverload, from)
		}
	default:
		r.dispatch(raw, from, r.local, r.answer)
	}
}
