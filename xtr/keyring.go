package xtr

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/ddt"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A keyring is a node's keys at work, and the policy of which is for whom. Any of its
// domains may be nil. Where two keys are the same, they are one domain.
type keyring struct {
	config *Config
	server *decent.Server // once there is one

	network, core, provider *trust.Domain
	sites                   []*trust.Domain // in the order of the configuration
	links                   []ddt.Link
	all                     []*trust.Domain
}

func newKeyring(c *Config) (*keyring, error) {
	k := &keyring{config: c}
	if !c.Key.IsZero() {
		community, err := c.community()
		if err != nil {
			return nil, err
		}
		k.network = trust.NewDomain(c.Key, community)
		k.network.SetKeys(c.networkKeys())
		k.all = []*trust.Domain{k.network}
	}
	switch {
	case c.Core != nil:
		k.core = k.domainOf(c.Core.Key)
	case c.Push != nil && c.Pull != nil:
		k.core = k.domainOf(c.Pull.Key)
	}
	if c.Provider != nil {
		k.provider = k.domainOf(cmp.Or(c.Provider.Key, c.Key).WithID(uint8(c.Provider.KeyID)))
	}
	for _, site := range c.Sites {
		k.sites = append(k.sites, k.domainOf(site.Key))
	}
	if c.DDT != nil {
		for _, link := range c.DDT.Links {
			k.links = append(k.links, ddt.Link{EIDs: link.EIDs, Domain: k.domainOf(link.Key)})
		}
	}
	return k, nil
}

func (k *keyring) domainOf(key trust.Key) *trust.Domain {
	if i := slices.IndexFunc(k.all, func(d *trust.Domain) bool { return d.Key().Equal(key) }); i >= 0 {
		return k.all[i]
	}
	k.all = append(k.all, trust.NewDomain(key, nil))
	return k.all[len(k.all)-1]
}

// guests returns the domains of those who may look up without being members.
func (k *keyring) guests() []*trust.Domain {
	guests := slices.Clone(k.sites)
	for _, link := range k.links {
		guests = append(guests, link.Domain)
	}
	return guests
}

// encrypting returns the domains in which data is encrypted.
func (k *keyring) encrypting() []*trust.Domain { return append(k.guests(), k.network, k.provider) }

func covers(prefixes []wire.EID, eid wire.EID) bool {
	return slices.ContainsFunc(prefixes, func(prefix wire.EID) bool { return prefix.Covers(eid) })
}

// IsSite implements tunnel.Policy.
func (k *keyring) IsSite(eid wire.EID) bool {
	return slices.ContainsFunc(k.config.Sites, func(site decent.Site) bool { return covers(site.EIDs, eid) })
}

// IsClear implements tunnel.Policy.
func (k *keyring) IsClear(rloc netip.Addr) bool {
	return k.config.Tunnel.Encryption == EncryptionOff || within(k.config.Tunnel.Cleartext, rloc)
}

func within(prefixes []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// At implements tunnel.Policy.
func (k *keyring) At(eid wire.EID, rloc netip.Addr, ofSite bool) (*trust.Domain, bool) {
	c, isClear := k.config, k.IsClear(rloc)
	if i := k.siteAt(eid, rloc, ofSite); i >= 0 {
		return k.sites[i], isClear || c.Sites[i].Legacy
	}
	if i := slices.IndexFunc(k.links, func(l ddt.Link) bool { return l.Covers(eid) }); i >= 0 {
		return k.links[i].Domain, isClear
	}
	if k.isProvider(rloc) && c.System() == SystemProvider {
		return k.provider, isClear
	}
	return cmp.Or(k.network, k.provider), isClear
}

// siteAt returns the index of a site, or -1. An RLOC alone does not make one, since
// a site could register a member's.
func (k *keyring) siteAt(eid wire.EID, rloc netip.Addr, ofSite bool) int {
	var registered *decent.Site
	if k.server != nil {
		registered = k.server.SiteAt(rloc)
	}
	if registered != nil && (eid.AsGroup().Kind() == wire.KindGroup || ofSite && covers(registered.EIDs, eid)) {
		return slices.IndexFunc(k.config.Sites, func(site decent.Site) bool { return site.Name == registered.Name })
	}
	return slices.IndexFunc(k.config.Sites, func(site decent.Site) bool { return ofSite && covers(site.EIDs, eid) })
}

func (k *keyring) isProvider(addr netip.Addr) bool {
	p := k.config.Provider
	return p != nil && (slices.Contains(p.MapServers, addr) || slices.Contains(p.MapResolvers, addr))
}

// answersUnsealed reports whether the node's ETR heeds a request that has no seal.
func (n *engine) answersUnsealed(from netip.Addr, forwarded bool) bool {
	c := &n.config
	// Any of a provider's servers may pass a request on, and only some are configured.
	return within(c.LookupsFrom, from) || n.keys.isProvider(from) || forwarded && c.Provider.NoProxyReply ||
		n.server != nil && n.server.Knows(from) || !forwarded && n.tunnel != nil && n.tunnel.TalksInClear(from)
}
