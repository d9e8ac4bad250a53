package xtr

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// This file validates the sections that describe mapping systems.

func (v validator) systems() {
	var bootstrap SystemKind
	if v.Push != nil {
		bootstrap = v.Push.Bootstrap
		v.group("push", v.Push.GroupConfig)
	}
	if bootstrap != "" {
		oneOf(v, "push.bootstrap", bootstrap, SystemCore, SystemPull, SystemProvider)
	}
	present := map[SystemKind]bool{SystemCore: v.Core != nil, SystemPull: v.Pull != nil, SystemProvider: v.Provider != nil}
	for _, kind := range []SystemKind{SystemCore, SystemPull, SystemProvider} {
		switch section := string(kind); {
		case kind == bootstrap:
			v.require(present[kind], "push.bootstrap", fmt.Sprintf("there is no section [%s]; add it, or remove bootstrap", kind))
		case !present[kind] || kind == v.System():
		case v.Push != nil && bootstrap == "":
			v.complain(section, fmt.Sprintf("a node has one mapping system; remove this section, or write bootstrap = %q in [push] to find its members here", kind))
		case kind == SystemCore && v.Push == nil:
			v.complain(section, "this is for a node that also has [push]; a node that serves only a core names that group in [push]")
		default:
			v.complain(section, fmt.Sprintf("a node has one mapping system, and this one has [%s]; remove one of them", v.System()))
		}
	}
	if v.Core != nil {
		v.group("core", v.Core.GroupConfig)
		v.require(v.Push == nil || v.Core.Group != v.Push.Group, "core.group", "write a group that differs from the one in [push]")
	}
	if v.Pull != nil {
		v.pull(v.Pull)
	}
	if v.DDT != nil {
		v.ddt(v.DDT)
	}
	if v.Provider != nil {
		v.provider(v.Provider)
	}
}

func (v validator) group(section string, g GroupConfig) {
	const example = `write a multicast address such as "233.252.1.1", or a DNS name that has one`
	if g.Group.String() == "" {
		v.complain(section+".group", "it is missing; "+example)
	} else {
		v.require(g.Group.Name != "" || g.Group.Addr.IsMulticast(), section+".group", fmt.Sprintf("%v is not a group; %s", g.Group, example))
	}
	for i, seed := range g.Seeds {
		if seed.Name == "" {
			v.host(tomlfile.Element(section+".seeds", i), seed.Addr)
		}
	}
	oneOf(v, section+".transport", g.Transport, TransportRLE, TransportMulticast)
	v.between(section+".multicast-ttl", g.MulticastTTL, 1, 255)
	distinct(v, section+".multicast-interfaces", g.MulticastInterfaces)
	if g.Transport == TransportMulticast {
		v.reachable(section+".group", g.Group.Addr)
	} else {
		v.require(len(g.MulticastInterfaces) == 0, section+".multicast-interfaces", `these need transport = "multicast"; write that, or remove them`)
	}
}

// reachable complains if the node has RLOCs, but none of the family of any of addrs.
func (v validator) reachable(path string, addrs ...netip.Addr) {
	sameFamily := func(rloc netip.Addr) bool {
		return slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return !addr.IsValid() || addr.Is4() == rloc.Is4() })
	}
	v.require(len(v.RLOCs) == 0 || len(addrs) == 0 || slices.ContainsFunc(v.RLOCs, sameFamily), path,
		"rlocs has no address of this family; add one, or write an address of the other family here")
}

func (v validator) provider(p *ProviderConfig) {
	v.require(len(p.MapServers) > 0 || len(p.MapResolvers) > 0 && len(v.EIDs) == 0 && v.Push == nil, "provider.map-servers",
		`it is missing; write where to register, as in map-servers = ["192.0.2.8"]`)
	lists := map[string][]netip.Addr{"provider.map-servers": p.MapServers}
	if !slices.Equal(p.MapResolvers, p.MapServers) {
		lists["provider.map-resolvers"] = p.MapResolvers
	}
	for path, addrs := range lists {
		v.hosts(path, addrs)
		v.reachable(path, addrs...)
		v.require(!slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return slices.Contains(v.RLOCs, addr) }), path,
			"a node cannot be its own provider; write another's address, or remove [provider] to be a stand-alone server")
	}
}
