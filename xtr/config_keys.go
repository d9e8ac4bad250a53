package xtr

import (
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file lists the keys of the configuration file. The same lists serve to
// read a file and to print the settings in effect.

func (c *Config) settings() []setting {
	return []setting{
		text("name", &c.Name),
		word("network", &c.Network),
		secret(&c.Key),
		number("key-id", &c.KeyID),
		path("state-dir", &c.StateDir),
		list("rlocs", &c.RLOCs, parseAddr),
		list("eids", &c.EIDs, wire.ParseEID),
		list("overlay", &c.Overlay, wire.ParseEID),
		list("lookups-from", &c.LookupsFrom, parsePrefix),
		number("lookup-rate", &c.LookupRate),
		number("max-mappings", &c.MaxMappings),
		sections("accepted-key", &c.AcceptedKeys, AcceptedKeyConfig{}, (*AcceptedKeyConfig).settings),
		optionalSection("community", &c.Community, (*CommunityConfig).settings),
		sections("locator", &c.Locators, LocatorConfig{Priority: int(decent.DefaultPreference.Priority), Weight: int(decent.DefaultPreference.Weight)}, (*LocatorConfig).settings),
		section("tunnel", &c.Tunnel, (*TunnelConfig).settings),
		sections("instance", &c.Instances, InstanceConfig{}, (*InstanceConfig).settings),
		section("proxy", &c.Proxy, (*ProxyConfig).settings),
		section("relay", &c.Relay, func(r *RelayConfig) []setting {
			return []setting{onByDefault("serve", &r.NoServe), number("limit-mbps", &r.LimitMbps)}
		}),
		section("names", &c.Names, func(n *NamesConfig) []setting {
			return []setting{onByDefault("serve", &n.NoServe), onByDefault("resolved", &n.NoResolved)}
		}),
		section("web", &c.Web, (*ListenConfig).settings),
		section("metrics", &c.Metrics, (*ListenConfig).settings),
		optionalSection("push", &c.Push, (*PushConfig).settings),
		optionalSection("core", &c.Core, (*CoreConfig).settings),
		optionalSection("pull", &c.Pull, (*PullConfig).settings),
		optionalSection("provider", &c.Provider, (*ProviderConfig).settings),
		optionalSection("ddt", &c.DDT, (*DDTConfig).settings),
		sections("site", &c.Sites, decent.Site{}, siteSettings),
	}
}

func (t *TunnelConfig) settings() []setting {
	return []setting{
		text("device", &t.Device),
		word("encryption", &t.Encryption),
		list("cleartext", &t.Cleartext, parsePrefix),
		word("cipher", &t.Cipher),
		value("rekey-interval", &t.RekeyInterval, durationFrom(time.Second)),
		positive("rekey-packets", &t.RekeyPackets),
		positive("mtu", &t.MTU),
		onByDefault("offload", &t.NoOffload),
		value("probe-interval", &t.ProbeInterval, durationFrom(minProbeInterval)),
		positive("map-cache-size", &t.MapCacheSize),
		list("multicast-routes", &t.MulticastRoutes, wire.ParseEID),
		value("underlay-group", &t.UnderlayGroup, parseAddr),
		boolean("locator-status-bits", &t.LocatorStatusBits),
		boolean("echo-nonce", &t.EchoNonce),
		boolean("gleaning", &t.Gleaning),
		number("map-version", &t.MapVersion),
	}
}

func (a *AcceptedKeyConfig) settings() []setting {
	return []setting{secret(&a.Key), number("key-id", &a.KeyID)}
}

func (l *LocatorConfig) settings() []setting {
	return []setting{
		value("address", &l.Address, parseAddr),
		value("public", &l.Public, parseAddr),
		number("priority", &l.Priority),
		number("weight", &l.Weight),
		list("via", &l.Via, parseAddr),
	}
}

func (i *InstanceConfig) settings() []setting {
	return []setting{number("id", &i.ID), text("device", &i.Device), text("namespace", &i.Namespace)}
}

func (p *ProxyConfig) settings() []setting {
	return []setting{
		list("petrs", &p.PETRs, parseAddr),
		list("petr-routes", &p.PETRRoutes, wire.ParseEID),
		list("pitrs", &p.PITRs, parseAddr),
		list("serve-petr", &p.ServePETR, wire.ParseEID),
		boolean("serve-pitr", &p.ServePITR),
		boolean("reencapsulate", &p.Reencapsulate),
	}
}

func (l *ListenConfig) settings() []setting {
	return []setting{value("listen", &l.Listen, parseListenAddr)}
}

func (g *GroupConfig) settings() []setting {
	return []setting{
		value("group", &g.Group, parseTarget),
		list("seeds", &g.Seeds, parseTarget),
		word("transport", &g.Transport),
		list("multicast-interfaces", &g.MulticastInterfaces, func(name string) (string, error) { return name, nil }),
		positive("multicast-ttl", &g.MulticastTTL),
		onByDefault("subscribe", &g.NoSubscribe),
		value("membership-interval", &g.MembershipInterval, durationFrom(time.Second)),
		list("dns-servers", &g.DNSServers, parseDNSAddr),
		value("dns-refresh", &g.DNSRefresh, durationFrom(time.Second)),
	}
}

func (p *PushConfig) settings() []setting {
	return append(p.GroupConfig.settings(), word("bootstrap", &p.Bootstrap))
}

func (c *CoreConfig) settings() []setting { return append(c.GroupConfig.settings(), secret(&c.Key)) }

func (p *ProviderConfig) settings() []setting {
	return []setting{
		list("map-servers", &p.MapServers, parseAddr),
		list("map-resolvers", &p.MapResolvers, parseAddr),
		secret(&p.Key),
		number("key-id", &p.KeyID),
		value("auth", &p.Auth, trust.ParseScheme),
		boolean("lisp-sec", &p.LISPSec),
		onByDefault("proxy-reply", &p.NoProxyReply),
		boolean("subscribe", &p.Subscribe),
	}
}

func siteSettings(s *decent.Site) []setting {
	return []setting{
		text("name", &s.Name),
		secret(&s.Key),
		list("eids", &s.EIDs, wire.ParseEID),
		boolean("legacy", &s.Legacy),
		boolean("registrar", &s.Registrar),
	}
}
