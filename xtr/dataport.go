package xtr

import (
	"net/netip"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

const (
	dropNoDevice   decent.Reason = "no-tunnel-device"
	dropSendFailed decent.Reason = "send-failed"
)

// openDataPort makes the tunnel. A node without one still needs the port if it is
// in a seed-group, whose Map-Registers travel as data.
func (n *Node) openDataPort() (err error) {
	c := &n.config
	instances := c.instances()
	if len(instances) == 0 {
		if c.Push != nil {
			return n.openBareDataPort()
		}
		return nil
	}
	n.tunnel, err = tunnel.Open(tunnel.Config{
		Endpoint: n.endpoint, Instances: instances, MTU: c.Tunnel.MTU, Offload: !c.Tunnel.NoOffload, Control: n.receiveControl,
	})
	if err == nil {
		n.sendData = n.tunnel.Send
		n.onStop(n.tunnel.Close)
	}
	return err
}

func (n *Node) receiveControl(inner []byte, from netip.Addr) { push.Receive(n.endpoint, inner, from) }

func (n *Node) openBareDataPort() error {
	sockets := map[netip.Addr]decent.Socket{}
	var readers sync.WaitGroup
	n.onStop(readers.Wait)
	for _, rloc := range n.config.RLOCs {
		socket, err := n.options.Network.ListenUDP(netip.AddrPortFrom(rloc, wire.DataPort))
		if err != nil {
			return err
		}
		sockets[rloc], n.undo = socket, append(n.undo, socket.Close)
		readers.Go(func() {
			decent.ReadLoop(socket, func(packet []byte, from netip.AddrPort) {
				if header, err := wire.DecodeDataHeader(packet); err == nil && header.Instance == wire.ControlInstance {
					n.receiveControl(packet[wire.DataHeaderSize:], from.Addr())
				} else {
					n.endpoint.Drops().Count(dropNoDevice)
				}
			})
		})
	}
	n.sendData = func(packet []byte, to netip.Addr) {
		// The registrar sends only to families that the node has.
		if _, err := sockets[n.endpoint.SourceFor(to)].WriteToUDPAddrPort(packet, netip.AddrPortFrom(to, wire.DataPort)); err != nil {
			n.endpoint.Drops().Count(dropSendFailed)
		}
	}
	return nil
}
