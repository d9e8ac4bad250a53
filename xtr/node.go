// Package xtr runs a whole LISP-Decent node (RFC 9962): a tunnel router that is
// also a part of the mapping system. A [Config] goes in, and a running [Node]
// comes out. A [Client] talks to a node in another process.
package xtr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/egress"
	"github.com/lisp-decent/lisp-decent/xtr/internal/locator"
	"github.com/lisp-decent/lisp-decent/xtr/internal/state"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// withdrawalTime is how long a node that stops waits for its withdrawals to be confirmed.
const withdrawalTime = time.Second

// Options replace what a node takes from its host. The zero value uses the host.
type Options struct {
	// Log gets the node's messages; by default they are discarded.
	Log *slog.Logger
	// Network replaces the host's network. The node can then have no tunnel device.
	Network decent.Network
	// DNS replaces the configured DNS servers.
	DNS decent.DNS
	// Storage replaces the state directory. The node then has no admin socket.
	Storage decent.Storage
}

// A Node is a running node.
type Node struct {
	given   Config // as it was given
	config  Config // with the RLOCs that were found
	options Options
	started time.Time

	state        *state.File // nil with Options.Storage
	keys         *keyring
	endpoint     *decent.Endpoint
	tunnel       *tunnel.Tunnel // nil without a device
	guard        *egress.Guard
	responder    *decent.Responder
	sendData     func(packet []byte, from, to netip.Addr)
	stopWatching func() // the links; nil unless the node has several RLOCs

	server, coreServer *decent.Server
	system, core       decent.System
	pull               *pull.System
	group, coreGroup   *push.System

	// Stopping withdraws from the systems first, then undoes the rest in reverse.
	undo  []func() error
	close func() error
}

// Start validates the configuration and starts a node. If it fails, it leaves the
// host as it was, but for the state directory.
func Start(config Config, options Options) (*Node, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	n := &Node{given: config.withDefaults(), config: config.withDefaults(), options: options, started: time.Now()}
	n.close = sync.OnceValue(n.stop)
	if options.Log == nil {
		n.options.Log = slog.New(slog.DiscardHandler)
	}
	if options.Network != nil && len(n.config.instances()) > 0 {
		return nil, fmt.Errorf("a tunnel device needs the host's network; set the device to %q", NoDevice)
	}
	for _, step := range []func() error{n.findRLOCs, n.openState, n.listen, n.openDataPort, n.serveZone, n.joinSystems, n.begin, n.watchLinks, n.serveAdmin} {
		if err := step(); err != nil {
			_ = n.Close() // the first error says more
			return nil, explainBind(err)
		}
	}
	return n, nil
}

// Close withdraws the node's mappings, and removes its devices and routes.
func (n *Node) Close() error { return n.close() }

func (n *Node) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), withdrawalTime)
	defer cancel()
	if n.stopWatching != nil {
		n.stopWatching()
	}
	var leaving sync.WaitGroup
	for _, system := range []decent.System{n.system, n.core} {
		if system != nil {
			leaving.Go(func() { system.Close(ctx) })
		}
	}
	leaving.Wait()
	if n.tunnel != nil {
		n.tunnel.MappingChanged() // for those who have not subscribed
	}
	var err error
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (n *Node) onStop(undo func()) {
	n.undo = append(n.undo, func() error { undo(); return nil })
}

func (n *Node) findRLOCs() (err error) {
	if c := &n.config; len(c.RLOCs) == 0 {
		c.RLOCs, err = c.findRLOCs(cmp.Or[decent.Network](n.options.Network, decent.HostNetwork{}))
	}
	return err
}

// FindRLOCs returns the addresses that a node would take on this host if it had none configured.
func (c *Config) FindRLOCs() ([]netip.Addr, error) { return c.findRLOCs(decent.HostNetwork{}) }

func (c *Config) findRLOCs(network decent.Network) ([]netip.Addr, error) {
	return locator.Find(network, c.knownPeers(), func(addr netip.Addr) bool {
		// An overlay that is a default route covers the underlay too.
		return slices.ContainsFunc(c.Overlay, func(eid wire.EID) bool { return eid.Bits() > 0 && eid.Prefix().Contains(addr) })
	})
}

// knownPeers returns the other nodes' addresses that the configuration has.
func (c *Config) knownPeers() []netip.Addr {
	var peers []netip.Addr
	if c.Push != nil {
		for _, seed := range c.Push.Seeds {
			peers = append(peers, seed.Addr)
		}
	}
	if c.Pull != nil {
		peers = append(peers, slices.Concat(c.Pull.Servers...)...)
	}
	if c.DDT != nil {
		peers = append(peers, c.DDT.Roots...)
	}
	if c.Provider != nil {
		peers = slices.Concat(peers, c.Provider.MapServers, c.Provider.MapResolvers)
	}
	return slices.DeleteFunc(peers, func(addr netip.Addr) bool { return !addr.IsValid() })
}

func (n *Node) openState() (err error) {
	if n.options.Storage != nil {
		return nil
	}
	if n.state, err = state.Open(n.config.StateDir); err == nil {
		n.options.Storage, n.undo = n.state, append(n.undo, n.state.Close)
	}
	return err
}

func (n *Node) listen() (err error) {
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
		config.Preferences[l.Address] = decent.Preference{Priority: uint8(l.Priority), Weight: uint8(l.Weight), Via: l.Via}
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

func (n *Node) servers() []*decent.Server {
	return slices.DeleteFunc([]*decent.Server{n.server, n.coreServer}, func(s *decent.Server) bool { return s == nil })
}

// begin sets the node going, once nothing that it needs can be refused any more.
func (n *Node) begin() error {
	if n.tunnel != nil {
		if err := n.tunnel.Start(n.system, n.responder); err != nil {
			return err
		}
	}
	n.endpoint.Start()
	n.applyRevocations(n.config.Community)
	n.register()
	return nil
}

func (n *Node) register() {
	for _, eid := range n.config.EIDs {
		if group := n.config.Tunnel.UnderlayGroup; group.IsValid() && eid.Kind() == wire.KindGroup {
			n.system.Register(decent.Receiver(eid, group))
		} else {
			n.System().Register(n.endpoint.Registration(eid))
		}
	}
	n.registerIdentity()
}

// watchLinks tells others at once of an RLOC that loses its link, or gets it back.
func (n *Node) watchLinks() (err error) {
	if n.guard == nil || len(n.config.RLOCs) == 1 {
		return nil
	}
	n.stopWatching, err = n.guard.WatchLinks(func(down []netip.Addr) {
		n.options.Log.Info("links changed", "down", down)
		if len(down) == len(n.config.RLOCs) { // nobody would hear of it in time
			return
		}
		n.endpoint.SetDown(down)
		if n.register(); n.tunnel != nil {
			n.tunnel.MappingChanged()
		}
	})
	return err
}

// Lookup asks the node's mapping system for an EID. It bypasses the map-cache.
func (n *Node) Lookup(ctx context.Context, eid wire.EID) (LookupResult, error) {
	answer, err := n.system.Resolve(ctx, eid.AsGroup())
	if err != nil {
		return LookupResult{}, fmt.Errorf("look up %v: %w", eid, err)
	}
	return newLookupResult(eid, answer), nil
}

// Trace is [Node.Lookup], with each step that it took. If it fails, that is in the result.
func (n *Node) Trace(ctx context.Context, eid wire.EID) TraceResult {
	trace := TraceResult{Steps: []decent.Step{}}
	result, err := n.Lookup(decent.WithTrace(ctx, func(step decent.Step) { trace.Steps = append(trace.Steps, step) }), eid)
	if trace.LookupResult = result; err != nil {
		trace.Query, trace.Error = eid, err.Error()
	}
	return trace
}

// System returns the node's mapping system, through which a program can register
// and resolve mappings of its own. The node closes it.
func (n *Node) System() decent.System {
	if n.config.Community != nil {
		return signingSystem{n.system, n.server}
	}
	return n.system
}

// explainBind turns a failure to bind into a line that says what to do.
func explainBind(err error) error {
	op, ok := errors.AsType[*net.OpError](err)
	if !ok || op.Op != "listen" || op.Addr == nil {
		return err
	}
	addr, parseErr := netip.ParseAddrPort(op.Addr.String())
	key := "rlocs"
	if addr.Port() != wire.ControlPort && addr.Port() != wire.DataPort {
		key = "dns-listen"
	}
	switch {
	case parseErr != nil:
		return err
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("port %d on %v is in use; stop the program that has it, or write another address in %s (%w)", addr.Port(), addr.Addr(), key, op.Err)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%v is not an address of this host; write one that is in %s (%w)", addr.Addr(), key, op.Err)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("port %d needs root or CAP_NET_BIND_SERVICE; run with sudo, or write a port above 1023 in %s (%w)", addr.Port(), key, op.Err)
	default:
		return err
	}
}
