package xtr

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	dropNoDevice   decent.Reason = "no-tunnel-device"
	dropSendFailed decent.Reason = "send-failed"
)

// A barePort is the data port of a node that has no tunnel.
type barePort struct {
	node    *engine
	readers sync.WaitGroup

	mu      sync.RWMutex
	sockets map[netip.Addr]decent.Socket
}

func (p *barePort) Rebind(rlocs []netip.Addr) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, rloc := range rlocs {
		if p.sockets[rloc] != nil {
			continue
		}
		socket, err := p.node.endpoint.Config().Network.ListenUDP(netip.AddrPortFrom(rloc, wire.DataPort))
		if err != nil {
			return err
		}
		p.sockets[rloc] = socket
		p.readers.Go(func() {
			decent.ReadLoop(socket, func(packet []byte, from netip.AddrPort) { p.receive(packet, from, rloc) })
		})
	}
	for rloc, socket := range p.sockets {
		if !slices.Contains(rlocs, rloc) {
			_ = socket.Close() // a UDP socket has nothing to flush
			delete(p.sockets, rloc)
		}
	}
	return nil
}

func (p *barePort) receive(packet []byte, from netip.AddrPort, local netip.Addr) {
	if header, err := wire.DecodeDataHeader(packet); err == nil && (header.Instance == wire.ControlInstance || from.Port() == wire.ControlPort) {
		if packet, _ = p.node.receiveControl(packet, from, local); packet == nil {
			return
		}
	}
	p.node.endpoint.Drops().Count(dropNoDevice)
}

func (p *barePort) Send(packet []byte, local netip.Addr, to netip.AddrPort) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if socket := p.sockets[local]; socket != nil {
		if _, err := socket.WriteToUDPAddrPort(packet, to); err == nil {
			return
		}
	}
	p.node.endpoint.Drops().Count(dropSendFailed)
}

func (p *barePort) close() {
	_ = p.Rebind(nil) // it binds nothing, so it cannot fail
	p.readers.Wait()
}
