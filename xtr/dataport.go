package xtr

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// A dataPort is UDP port 4341 on each of the node's bound addresses.
type dataPort interface {
	Send(packet []byte, local netip.Addr, to netip.AddrPort)
	Rebind(rlocs []netip.Addr) error
}

// meshes reports whether all the node's fellow members are sure to be nodes like it.
func (c *Config) meshes() bool {
	return c.System() == SystemPush || c.System() == SystemPull && c.Pull.Auth.IsStandard()
}

// openDataPort makes the tunnel. A member without one still needs the port: for a
// seed-group's Map-Registers, to get through a NAT, and to relay.
func (n *engine) openDataPort() (err error) {
	c, t := &n.config, n.config.Tunnel
	if c.encrypts() || c.meshes() {
		n.sessions = session.New(n.sessionConfig())
	}
	if c.meshes() {
		n.mesh = mesh.New(mesh.Config{
			Endpoint: n.endpoint, Domain: n.keys.network, Sessions: n.sessions, Serve: !c.Relay.NoServe, Limit: c.Relay.LimitMbps * (1e6 / 8),
			Write: func(packet []byte, local netip.Addr, to netip.AddrPort) { n.port.Send(packet, local, to) }, Probed: n.probed,
		})
	}
	defer n.onStop(n.stopMesh) // so that it stops before the port
	instances := c.instances()
	if len(instances) == 0 {
		if n.mesh == nil {
			return nil
		}
		bare := &barePort{node: n, sockets: map[netip.Addr]decent.Socket{}}
		n.port = bare
		n.onStop(bare.close)
		return bare.Rebind(c.RLOCs)
	}
	n.tunnel, err = tunnel.Open(tunnel.Config{
		Endpoint: n.endpoint, Guard: n.guard, Instances: instances, Devices: n.hostDevices, Traffic: n.traffic, Control: n.receiveControl,
		Policy: n.keys, Sessions: n.sessions, Encrypts: c.encrypts(), Mesh: n.mesh,
		MTU: t.MTU, Offload: !t.NoOffload, ProbeInterval: t.ProbeInterval, CacheSize: t.MapCacheSize,
		LocatorStatusBits: t.LocatorStatusBits, EchoNonce: t.EchoNonce, Gleaning: t.Gleaning,
		PETRs: c.Proxy.PETRs, PITRs: c.Proxy.PITRs, ServePITR: c.Proxy.ServePITR, Reencapsulate: c.Proxy.Reencapsulate,
		UnderlayGroup: t.UnderlayGroup, Reserved: n.reserved,
	})
	if err == nil {
		n.port = n.tunnel
		n.onStop(n.tunnel.Close)
	}
	return err
}

func (n *engine) stopMesh() {
	if n.mesh != nil {
		n.mesh.Close()
	}
	if n.sessions != nil {
		n.sessions.Close()
	}
}

func (n *engine) sessionConfig() session.Config {
	t := n.config.Tunnel
	suites := map[Cipher]session.Suite{CipherAuto: session.FastestSuite(), CipherAESGCM: session.AESGCM, CipherChaCha20Poly1305: session.ChaCha20Poly1305}
	config := session.Config{
		Endpoint: n.endpoint, Domains: []*trust.Domain{n.keys.network}, Suite: suites[t.Cipher], RekeyInterval: t.RekeyInterval, RekeyPackets: uint64(t.RekeyPackets),
	}
	if n.config.encrypts() {
		config.Domains = n.keys.encrypting()
	}
	return config
}

// reserved keeps an application that leaves a group from withdrawing what the
// configuration has registered, or the node's membership of its seed-group.
func (n *engine) reserved(group wire.EID) bool {
	return slices.Contains(n.config.EIDs, group) || n.group != nil && group == wire.HostEID(0, n.group.Group().Group).AsGroup()
}

func (n *engine) solicited(eid wire.EID) {
	if n.tunnel != nil {
		n.tunnel.Solicited(eid)
	}
}

func (n *engine) probed(message []byte, from netip.AddrPort) {
	if n.tunnel != nil {
		n.tunnel.Probed(message, from)
	}
}

func (n *engine) sendData(packet []byte, from, to netip.Addr) {
	n.port.Send(packet, n.endpoint.BoundOf(from), netip.AddrPortFrom(to, wire.DataPort))
}

// receiveControl takes what comes to the data port in instance-ID 0xffffff, or from a
// control port. If that is a relayed packet of the tunnel, it returns it and its sender.
func (n *engine) receiveControl(packet []byte, from netip.AddrPort, local netip.Addr) ([]byte, netip.Addr) {
	switch header, _ := wire.DecodeDataHeader(packet); { // the caller has checked its length
	case from.Port() == wire.ControlPort: // the answer to something that went from here, to pass a NAT
		n.endpoint.Deliver(packet, from, netip.Addr{})
	case header.KeyID != 0 && n.mesh != nil:
		return n.mesh.Receive(packet, from, local)
	default:
		push.Receive(n.endpoint, packet[wire.DataHeaderSize:], from.Addr())
	}
	return nil, netip.Addr{}
}
