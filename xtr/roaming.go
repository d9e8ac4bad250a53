package xtr

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/egress"
	"github.com/lisp-decent/lisp-decent/xtr/internal/locator"
)

// This file finds a node's RLOCs, and follows them as the host moves.

func (n *engine) findRLOCs() (err error) {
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

func (n *engine) watchHost() error {
	if n.guard == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	n.stopWatching = func() { cancel(); watching.Wait() }
	last := n.guard.Inspect()
	watching.Go(func() {
		if err := locator.Watch(ctx, func() { last = n.hostChanged(last) }); err != nil {
			n.options.Log.Error("changes of the host's addresses go unnoticed", "error", err)
		}
	})
	return nil
}

// hostChanged acts on what differs from the last look at the host.
func (n *engine) hostChanged(last egress.State) egress.State {
	rlocs := n.endpoint.Bound()
	if len(n.given.RLOCs) == 0 {
		// With no address at all, the node waits where it was.
		if found, err := n.given.FindRLOCs(); err == nil {
			rlocs = found
		}
	}
	moved := !slices.Equal(rlocs, n.endpoint.Bound())
	n.guard.SetRLOCs(rlocs)
	now := n.guard.Inspect()
	if moved || now.Gateways != last.Gateways { // the same address may now be behind another NAT
		if err := n.moveTo(rlocs); err != nil { // such as an IPv6 address that is still being checked
			n.options.Log.Debug("cannot move yet", "rlocs", rlocs, "error", err)
			n.guard.SetRLOCs(n.endpoint.Bound())
			return last
		}
	}
	if moved {
		n.options.Log.Info("moved", "rlocs", rlocs)
	}
	// If all are down, nobody would hear of it in time.
	if len(now.Down) == len(rlocs) {
		now.Down = last.Down
	} else if !slices.Equal(now.Down, last.Down) || moved && len(now.Down) > 0 {
		n.options.Log.Info("links changed", "down", now.Down)
		n.endpoint.SetDown(now.Down)
	}
	return now
}

func (n *engine) moveTo(rlocs []netip.Addr) (err error) {
	old := n.endpoint.Bound()
	if n.port != nil {
		if err := n.port.Rebind(rlocs); err != nil {
			return err
		}
	}
	if n.mesh != nil {
		err = n.mesh.Move(rlocs)
	} else {
		err = n.endpoint.Rebind(rlocs, decent.Reach{})
	}
	if err != nil && n.port != nil {
		_ = n.port.Rebind(old) // the first error says more
	}
	return err
}

// moved tells all who need to know that the node's locators have changed.
func (n *engine) moved() {
	if !n.running.Load() {
		return
	}
	if n.register(); n.sessions != nil {
		n.sessions.Moved()
	}
	if n.tunnel != nil {
		n.tunnel.Moved()
	}
}
