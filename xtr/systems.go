package xtr

import (
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/ddt"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/dnsclient"
)

// joinSystems makes the node's mapping system, and the one that bootstraps it.
func (n *engine) joinSystems() (err error) {
	c := &n.config
	n.responder = decent.NewResponder(n.endpoint, decent.ResponderConfig{
		EIDs: c.EIDs, Forwarded: c.System() == SystemProvider, Rate: c.LookupRate, EchoNonce: c.Tunnel.EchoNonce, Solicited: n.solicited,
		Provider: n.keys.provider, Unsealed: n.answersUnsealed,
	})
	if err := n.joinCore(); err != nil {
		return err
	}
	config := n.serverConfig(n.keys.network)
	config.Overlay, config.Sites, config.Guests, config.Gateway = c.Overlay, c.Sites, n.keys.guests(), c.encrypts() && len(c.Sites) > 0
	if c.System() == SystemPull {
		config.Scheme = c.Pull.Auth
	}
	// A provider's client resolves for others only if it has sites of its own.
	if c.System() == SystemProvider && len(c.Sites) == 0 && c.DDT == nil {
		n.system = n.newProvider()
		return nil
	}
	n.server = decent.NewServer(n.endpoint, config)
	n.keys.server = n.server
	switch c.System() {
	case SystemPush:
		if n.group, err = n.newGroup(n.server, c.Push.GroupConfig, n.core); err == nil {
			n.system = n.group
		}
	case SystemPull:
		n.system = n.newPull(n.server)
	case SystemProvider:
		provider := n.newProvider()
		n.system = provider
		n.server.Serve(provider.Role())
	default:
		n.system = decent.NewStandalone(n.server)
	}
	if err != nil || c.DDT == nil {
		return err
	}
	tree, err := c.tree()
	if err == nil {
		tree.Domain, tree.Links = n.keys.network, n.keys.links
		n.system = ddt.New(n.server, n.system, tree)
	}
	return err
}

// joinCore makes the system in which a seed-group finds its members. It has a
// server and a store of its own, so it learns none of the group's mappings.
func (n *engine) joinCore() (err error) {
	c := &n.config
	if c.Push == nil {
		return nil
	}
	newServer := func(scheme trust.Scheme) *decent.Server {
		config := n.serverConfig(n.keys.core)
		config.Core, config.Scheme = true, scheme
		n.coreServer = decent.NewServer(n.endpoint, config)
		return n.coreServer
	}
	switch c.Push.Bootstrap {
	case SystemCore:
		if n.coreGroup, err = n.newGroup(newServer(trust.Standard), c.Core.GroupConfig, nil); err == nil {
			n.core = n.coreGroup
		}
	case SystemPull:
		n.core = n.newPull(newServer(c.Pull.Auth))
	case SystemProvider:
		n.core = n.newProvider()
	default:
	}
	return err
}

func (n *engine) serverConfig(domain *trust.Domain) decent.ServerConfig {
	return decent.ServerConfig{Domain: domain, LookupsFrom: n.config.LookupsFrom, LookupRate: n.config.LookupRate, MaxMappings: n.config.MaxMappings}
}

func (n *engine) newGroup(server *decent.Server, g GroupConfig, core decent.System) (*push.System, error) {
	config := push.Config{
		Group: g.Group, Seeds: g.Seeds, Core: core, SendData: n.sendData,
		Subscribe: !g.NoSubscribe, Interval: g.MembershipInterval, DNS: n.options.DNS, Refresh: g.DNSRefresh,
	}
	if g.Transport == TransportMulticast {
		config.Multicast = &push.Multicast{Interfaces: g.MulticastInterfaces, TTL: g.MulticastTTL}
	}
	switch {
	case config.DNS != nil:
	case len(g.DNSServers) > 0:
		config.DNS = n.dnsClient(g.DNSServers)
	default:
		config.DNS = dnsclient.Host{}
	}
	return push.New(server, config)
}

func (n *engine) newProvider() *decent.Provider {
	p := n.config.Provider
	return decent.NewProvider(n.endpoint, decent.ProviderConfig{
		MapServers: p.MapServers, MapResolvers: p.MapResolvers, Domain: n.keys.provider, LISPSec: p.LISPSec,
		Scheme: p.Auth, AnswerItself: p.NoProxyReply, Subscribe: p.Subscribe,
	})
}
