package xtr

import (
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A heritage is what a stopped engine leaves to the next.
type heritage struct {
	*engine
	sameNetwork bool
}

// sameNetwork reports whether a node stays the same member of the same mapping system,
// and still trusts all whom it trusted.
func (c *Config) sameNetwork(next *Config) bool {
	if c.System() != next.System() || c.systemAddress() != next.systemAddress() || (c.Community == nil) != (next.Community == nil) {
		return false
	}
	if old, now := c.Community, next.Community; old != nil {
		dropped := func(admin trust.PublicKey) bool { return !slices.Contains(now.Admins, admin) }
		if old.Grant.Grant().Key != now.Grant.Grant().Key || slices.ContainsFunc(old.Admins, dropped) {
			return false
		}
	}
	return c.Key.Equal(next.Key) || slices.ContainsFunc(next.AcceptedKeys, func(a AcceptedKeyConfig) bool { return a.Key.Equal(c.Key) })
}

// systemAddress says where a node's registrations go.
func (c *Config) systemAddress() (text string) {
	if c.Push != nil {
		text += fmt.Sprintln(c.Push.Group, c.Push.Bootstrap)
	}
	if c.Core != nil {
		text += fmt.Sprintln(c.Core.Group)
	}
	if c.Pull != nil {
		text += fmt.Sprintln(c.Pull.Suffix)
	}
	if c.Provider != nil {
		text += fmt.Sprintln(c.Provider.MapServers)
	}
	return text
}

// sparedFor tells the registrations that the next configuration will renew from those to withdraw.
func (h *heritage) sparedFor(next *Config) func(decent.Claim) bool {
	kept := next.ownEIDs()
	gone := slices.DeleteFunc(h.config.ownEIDs(), func(eid wire.EID) bool { return slices.Contains(kept, eid) })
	sites := slices.DeleteFunc(slices.Clone(next.Sites), func(site decent.Site) bool { return !slices.ContainsFunc(h.config.Sites, site.Succeeds) })
	return func(claim decent.Claim) bool {
		if claim.Origin != 0 {
			return h.sameNetwork && slices.ContainsFunc(sites, func(site decent.Site) bool { return covers(site.EIDs, claim.EID) })
		}
		return h.sameNetwork && !slices.Contains(gone, claim.EID)
	}
}

// ownEIDs returns what a node registers for itself.
func (c *Config) ownEIDs() []wire.EID { return slices.Concat(c.EIDs, c.nameEIDs()) }

// inherit takes over the mappings, the withdrawals under way, and the encryption keys that are still good.
func (n *engine) inherit() error {
	old := n.heritage
	if old == nil {
		return nil
	}
	if old.sameNetwork {
		n.endpoint.Inherit(old.endpoint)
	}
	if n.server != nil && old.server != nil {
		n.server.Inherit(old.server, old.sameNetwork)
	}
	if n.sessions == nil || old.sessions == nil || !old.sameNetwork {
		return nil
	}
	n.sessions.Inherit(old.sessions, old.keys.network, n.keys.network)
	for _, from := range old.keys.all {
		for _, to := range n.keys.all {
			if from != old.keys.network && to != n.keys.network && from.Key().Equal(to.Key()) {
				n.sessions.Inherit(old.sessions, from, to)
			}
		}
	}
	return nil
}
