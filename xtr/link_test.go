package xtr_test

import (
	"net/netip"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent"
)

// A link is one node's access to the network. Once cut, the node sends nothing.
type link struct {
	decent.Network
	cut atomic.Bool
}

func (l *link) ListenUDP(local netip.AddrPort) (decent.Socket, error) {
	socket, err := l.Network.ListenUDP(local)
	return linkSocket{socket, l}, err
}

func (l *link) ListenMulticast(config decent.MulticastConfig) (decent.Socket, error) {
	socket, err := l.Network.ListenMulticast(config)
	return linkSocket{socket, l}, err
}

type linkSocket struct {
	decent.Socket
	link *link
}

func (s linkSocket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	if s.link.cut.Load() {
		return len(b), nil
	}
	return s.Socket.WriteToUDPAddrPort(b, to)
}
