package xtr

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

const (
	dropNoDevice   decent.Reason = "no-tunnel-device"
	dropSendFailed decent.Reason = "send-failed"
)

// openDataPort makes the tunnel. A node without one still needs the port if it is
// in a seed-group, whose Map-Registers travel as data.
func (n *Node) openDataPort() (err error) {
	c, t := &n.config, n.config.Tunnel
	instances := c.instances()
	if len(instances) == 0 {
		if c.Push != nil {
			return n.openBareDataPort()
		}
		return nil
	}
	n.tunnel, err = tunnel.Open(tunnel.Config{
		Endpoint: n.endpoint, Guard: n.guard, Instances: instances, Control: n.receiveControl, Policy: n.keys, Encryption: n.encryption(),
		MTU: t.MTU, Offload: !t.NoOffload, ProbeInterval: t.ProbeInterval, CacheSize: t.MapCacheSize,
		LocatorStatusBits: t.LocatorStatusBits, EchoNonce: t.EchoNonce, Gleaning: t.Gleaning,
		PETRs: c.Proxy.PETRs, PITRs: c.Proxy.PITRs, ServePITR: c.Proxy.ServePITR, Reencapsulate: c.Proxy.Reencapsulate,
		UnderlayGroup: t.UnderlayGroup, Reserved: n.reserved,
	})
	if err == nil {
		n.sendData = n.tunnel.Send
		n.onStop(n.tunnel.Close)
	}
	return err
}

func (n *Node) encryption() *session.Config {
	t := n.config.Tunnel
	if t.Encryption == EncryptionOff {
		return nil
	}
	suites := map[Cipher]session.Suite{CipherAuto: session.FastestSuite(), CipherAESGCM: session.AESGCM, CipherChaCha20Poly1305: session.ChaCha20Poly1305}
	return &session.Config{
		Endpoint: n.endpoint, Domains: n.keys.encrypting(), Suite: suites[t.Cipher], RekeyInterval: t.RekeyInterval, RekeyPackets: uint64(t.RekeyPackets),
	}
}

// reserved keeps an application that leaves a group from withdrawing what the
// configuration has registered, or the node's membership of its seed-group.
func (n *Node) reserved(group wire.EID) bool {
	return slices.Contains(n.config.EIDs, group) || n.group != nil && group == wire.HostEID(0, n.group.Group().Group).AsGroup()
}

func (n *Node) solicited(eid wire.EID) {
	if n.tunnel != nil {
		n.tunnel.Solicited(eid)
	}
}

func (n *Node) receiveControl(inner []byte, from netip.Addr) { push.Receive(n.endpoint, inner, from) }

func (n *Node) openBareDataPort() error {
	sockets := map[netip.Addr]decent.Socket{}
	var readers sync.WaitGroup
	n.onStop(readers.Wait)
	for _, rloc := range n.config.RLOCs {
		socket, err := n.endpoint.Config().Network.ListenUDP(netip.AddrPortFrom(rloc, wire.DataPort))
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
	n.sendData = func(packet []byte, from, to netip.Addr) {
		if _, err := sockets[from].WriteToUDPAddrPort(packet, netip.AddrPortFrom(to, wire.DataPort)); err != nil {
			n.endpoint.Drops().Count(dropSendFailed)
		}
	}
	return nil
}
