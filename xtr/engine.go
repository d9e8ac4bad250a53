package xtr

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/egress"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/routes"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// withdrawalTime is how long a node that stops waits for its withdrawals to be confirmed.
const withdrawalTime = time.Second

// An engine is all that a node builds from one configuration.
type engine struct {
	given       Config  // as it was given
	config      Config  // with the RLOCs that were found
	options     Options // with a log and storage
	hostDevices *tunnel.Devices
	traffic     *traffic.Table
	routes      routes.Checker
	heritage    *heritage // until it has started; nil for a node's first
	// retiring is set when a reload begins to stop it, and retired is closed when that reload is over.
	retiring atomic.Bool
	retired  chan struct{}

	keys         *keyring
	endpoint     *decent.Endpoint
	tunnel       *tunnel.Tunnel // nil without a device
	guard        *egress.Guard
	responder    *decent.Responder
	port         dataPort       // nil if the node needs none
	sessions     *session.Table // likewise
	mesh         *mesh.Mesh     // nil unless it is a member
	running      atomic.Bool
	stopWatching func() // the host's network

	server, coreServer *decent.Server
	system, core       decent.System
	pull               *pull.System
	zone               zoneService
	group, coreGroup   *push.System
	names              naming

	// Stopping withdraws from the systems first, then undoes the rest in reverse.
	undo     []func() error
	stopping sync.Once
}

// newEngine takes a valid configuration, and changes nothing on the host.
func (n *Node) newEngine(config Config) (*engine, error) {
	e := &engine{given: config.withDefaults(), config: config.withDefaults(), options: n.options, hostDevices: &n.devices, traffic: n.traffic, retired: make(chan struct{})}
	if n.options.Network != nil && len(e.config.instances()) > 0 {
		return nil, fmt.Errorf("a tunnel device needs the host's network; set the device to %q", NoDevice)
	}
	return e, e.findRLOCs()
}

// start leaves nothing behind if it fails, but for the devices.
func (n *engine) start(from *heritage) error {
	n.hostDevices.Retain(n.config.instances())
	n.heritage = from
	defer func() { n.heritage = nil }()
	for _, step := range []func() error{n.listen, n.openDataPort, n.serveZone, n.joinSystems, n.openDirectory, n.inherit, n.begin, n.serveNames, n.watchHost} {
		if err := step(); err != nil {
			if from != nil && n.endpoint != nil {
				n.endpoint.Spare(func(decent.Claim) bool { return from.sameNetwork })
			}
			_ = n.stop() // the first error says more
			return explainBind(err)
		}
	}
	return nil
}

func (n *engine) stop() (err error) {
	n.stopping.Do(func() { err = n.shutDown() })
	return err
}

func (n *engine) shutDown() error {
	ctx, cancel := context.WithTimeout(context.Background(), withdrawalTime)
	defer cancel()
	if n.stopWatching != nil {
		n.stopWatching()
	}
	n.running.Store(false)
	var leaving sync.WaitGroup
	for _, system := range []decent.System{n.system, n.core} {
		if system != nil {
			leaving.Go(func() { system.Close(ctx) })
		}
	}
	leaving.Wait()
	if n.tunnel != nil {
		n.tunnel.MappingChanged() // for those who have not subscribed
		n.tunnel.Pause()
	}
	return undoAll(n.undo)
}

func (n *engine) onStop(undo func()) {
	n.undo = append(n.undo, func() error { undo(); return nil })
}

func (n *engine) listen() (err error) {
	c, o := &n.config, n.options
	if n.keys, err = newKeyring(c); err != nil {
		return err
	}
	if o.Network == nil {
		n.guard = egress.NewGuard(c.RLOCs, c.tunnelRoutes())
		o.Network = n.guard
	}
	config := decent.EndpointConfig{
		RLOCs: c.RLOCs, Network: o.Network, Storage: o.Storage, Log: o.Log, Domains: n.keys.all,
		Preferences: map[netip.Addr]decent.Preference{}, MapVersion: uint16(c.Tunnel.MapVersion),
	}
	for _, l := range c.Locators {
		config.Preferences[l.Address] = decent.Preference{Priority: uint8(l.Priority), Weight: uint8(l.Weight), Via: l.Via, Public: l.Public}
	}
	if n.endpoint, err = decent.Listen(config); err != nil {
		return err
	}
	n.onStop(func() {
		n.endpoint.Close()
		for _, server := range n.servers() {
			server.Close()
		}
	})
	return nil
}

func (n *engine) servers() []*decent.Server {
	return slices.DeleteFunc([]*decent.Server{n.server, n.coreServer}, func(s *decent.Server) bool { return s == nil })
}

// begin sets the node going, once nothing that it needs can be refused any more.
func (n *engine) begin() error {
	if n.tunnel != nil {
		if err := n.tunnel.Start(n.system, n.responder); err != nil {
			return err
		}
	}
	n.endpoint.OnMove(n.moved)
	n.endpoint.Start()
	n.applyRevocations(n.config.Community)
	if n.heritage != nil && n.sessions != nil {
		n.sessions.Recheck()
		n.sessions.Moved()
	}
	n.running.Store(true)
	if n.register(); n.mesh != nil {
		n.mesh.Start()
	}
	return nil
}

func (n *engine) register() {
	for _, eid := range n.config.EIDs {
		if group := n.config.Tunnel.UnderlayGroup; group.IsValid() && eid.Kind() == wire.KindGroup {
			n.system.Register(decent.Receiver(eid, wire.IP{Addr: group}))
		} else {
			n.signing().Register(n.endpoint.Registration(eid))
		}
	}
	n.registerName()
	n.registerKey()
}

// signing returns the system through which to register.
func (n *engine) signing() decent.System {
	if n.config.Community != nil {
		return signingSystem{n.system, n.server}
	}
	return n.system
}
