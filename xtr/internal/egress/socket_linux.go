package egress

import (
	"net"
	"net/netip"
	"runtime"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

const (
	maxControlSockets = 8
	controlBatch      = 64
)

// ListenUDP implements [decent.Network]. The control port gets a socket for each core.
func (g *Guard) ListenUDP(local netip.AddrPort) (decent.Socket, error) {
	if local.Port() != wire.ControlPort {
		return g.listenOne(local)
	}
	sockets, err := udp.Listen(local, min(runtime.GOMAXPROCS(0), maxControlSockets), udp.Segments)
	if err != nil {
		return nil, err
	}
	for _, socket := range sockets {
		g.Adopt(local.Addr(), socket)
	}
	return controlPort{g, local.Addr(), sockets}, nil
}

// A controlPort is a [decent.BatchSocket].
type controlPort struct {
	guard   *Guard
	rloc    netip.Addr
	sockets []*udp.Socket
}

func (p controlPort) WriteToUDPAddrPort(message []byte, to netip.AddrPort) (int, error) {
	p.guard.Before(p.rloc, to.Addr())
	return len(message), p.sockets[0].WriteTo(message, to)
}

// ReadFromUDPAddrPort is not for a port that has several sockets.
func (controlPort) ReadFromUDPAddrPort([]byte) (int, netip.AddrPort, error) {
	return 0, netip.AddrPort{}, net.ErrClosed
}

func (p controlPort) Serve(newHandler func(answer decent.PacketFunc) decent.PacketFunc) {
	var readers sync.WaitGroup
	for _, socket := range p.sockets {
		readers.Go(func() {
			// Whoever gets no answer asks again.
			receiver, sender := socket.NewReceiver(controlBatch, decent.MaxPacket), udp.NewSender(func(int) {})
			handle := newHandler(func(message []byte, to netip.AddrPort) {
				p.guard.Before(p.rloc, to.Addr())
				copy(sender.Next(udp.Route{Socket: socket, To: to, TTL: udp.DefaultTTL}, len(message)), message)
			})
			for trains, err := receiver.Read(); err == nil; trains, err = receiver.Read() {
				for i := range trains {
					handle(trains[i].Data, trains[i].From)
				}
				sender.Flush()
			}
		})
	}
	readers.Wait()
}

func (p controlPort) Close() error {
	udp.CloseAll(p.sockets)
	return nil
}
