package xtr

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// PullConfig is the section [pull].
type PullConfig struct {
	Suffix        string
	Modulus       int // 0 leaves it, and the next three, to the zone
	Hash          hashring.Hash
	HashMask      int
	LookupLengths map[wire.EID]int
	DNSServers    []netip.AddrPort
	DNSRefresh    time.Duration
	DNSSEC        bool
	Servers       [][]netip.Addr
	Replicas      int
	Handover      time.Duration // 0 for the default
	DNSListen     netip.AddrPort
	NoSubscribe   bool
	Auth          trust.Scheme
	Key           trust.Key // only as a bootstrap
}

// Scheme returns how the system hashes EIDs.
func (p *PullConfig) Scheme() hashring.Scheme {
	return hashring.Scheme{Modulus: p.Modulus, Hash: p.Hash, Mask: p.HashMask, LookupLengths: p.LookupLengths}
}

// Zone returns the system's DNS zone.
func (p *PullConfig) Zone() pull.Zone {
	return pull.Zone{
		Suffix: p.Suffix, Modulus: p.Modulus, Hash: p.Hash, HashMask: p.HashMask, LookupLengths: p.LookupLengths,
		Servers: p.Servers, Replicas: p.Replicas, Handover: p.Handover, TTL: p.DNSRefresh,
	}
}

// usesDNS is false for a node that makes the zone itself, unless it is told of some.
func (p *PullConfig) usesDNS() bool { return len(p.Servers) == 0 || len(p.DNSServers) > 0 }

func (p *PullConfig) settings() []setting {
	return []setting{
		value("suffix", &p.Suffix, parseDNSName),
		printedIf(p.Modulus != 0, positive("modulus", &p.Modulus)),
		printedIf(p.Modulus != 0, value("hash", &p.Hash, hashring.ParseHash)),
		printedIf(p.Modulus != 0, number("hash-mask", &p.HashMask)),
		printedIf(p.Modulus != 0, lookupLengths("lookup-lengths", &p.LookupLengths)),
		list("dns-servers", &p.DNSServers, parseDNSAddr),
		value("dns-refresh", &p.DNSRefresh, durationFrom(time.Second)),
		boolean("dnssec", &p.DNSSEC),
		listOfSeveral("servers", &p.Servers, parseAddr),
		positive("replicas", &p.Replicas),
		printedIf(p.Handover != 0, value("handover", &p.Handover, durationFrom(time.Second))),
		value("dns-listen", &p.DNSListen, parseDNSAddr),
		onByDefault("subscribe", &p.NoSubscribe),
		value("auth", &p.Auth, trust.ParseScheme),
		secret(&p.Key),
	}
}

// printedIf leaves out a setting whose value only the zone knows.
func printedIf(set bool, s setting) setting {
	if !set {
		s.print = func(*strings.Builder) {}
	}
	return s
}

func (v validator) pull(p *PullConfig) {
	v.require(p.Suffix != "", "pull.suffix", `it is missing; write the DNS name that the indexes are under, such as "map-server.example.org"`)
	switch {
	case p.Modulus != 0:
		v.between("pull.modulus", p.Modulus, 1, hashring.MaxModulus)
	case len(p.Servers) > 0:
		v.complain("pull.modulus", "it is missing; a node with servers makes the zone, so write the number of indexes, as in modulus = 4")
	case !p.Scheme().Equal(hashring.Scheme{}):
		v.complain("pull.modulus", "it is missing; write the number of indexes, as in modulus = 4, or leave hash, hash-mask and lookup-lengths to the zone as well")
	}
	v.require(len(p.Servers) == 0 || len(p.LookupLengths) <= pull.MaxLookupLengths, "pull.lookup-lengths",
		fmt.Sprintf("a zone can publish %d ranges at most; write fewer and wider ones", pull.MaxLookupLengths))
	v.require(p.Handover == 0 || p.Handover >= time.Second, "pull.handover", `write a time of at least "1s"`)
	v.require(p.HashMask >= 0, "pull.hash-mask", "write a number of bytes, or leave it out to hash them all")
	v.require(p.Replicas >= 1, "pull.replicas", "write a number of at least 1")
	for within, length := range p.LookupLengths {
		if path := "pull.lookup-lengths." + within.String(); within.Kind() != wire.KindIP {
			v.complain(path, `write a unicast prefix, such as "240.11.0.0/16"`)
		} else {
			v.between(path, length, 0, within.Prefix().Addr().BitLen())
		}
	}
	all := slices.Concat(p.Servers...)
	for i, addrs := range p.Servers {
		path := tomlfile.Element("pull.servers", i)
		v.require(len(addrs) > 0, path, "write the server's address")
		for _, addr := range addrs {
			v.host(path, addr)
			v.require(!slices.Contains(slices.Concat(p.Servers[:i]...), addr), path, fmt.Sprintf("%v is listed twice; remove one", addr))
		}
	}
	v.reachable("pull.servers", all...)
	v.require(!p.DNSListen.IsValid() || len(all) > 0, "pull.dns-listen",
		`there is no zone to serve; list the nodes that hold mappings, as in servers = ["192.0.2.1", "192.0.2.2"]`)
}

func (p *PullConfig) advice(registered []wire.EID) []string {
	var advice []string
	for _, eid := range registered {
		if p.Modulus != 0 && eid.Kind() == wire.KindIP && !eid.IsHost() && p.Scheme().Scope(eid) == eid.Prefix().Addr().BitLen() {
			advice = append(advice, fmt.Sprintf("each host in %v costs a look-up of its own; to need one for all, write lookup-lengths = { %q = %d } in [pull] on every node", eid, eid, eid.Bits()))
		}
	}
	if len(p.Servers) > 0 && min(p.Replicas, len(p.Servers)) == 1 {
		advice = append(advice, "each index has one server, whose loss stops look-ups; list two servers or more, with replicas = 2")
	}
	if p.DNSSEC {
		advice = append(advice, p.dnssecAdvice()...)
	}
	return advice
}

func (p *PullConfig) dnssecAdvice() []string {
	var advice []string
	switch {
	case !p.usesDNS():
		advice = append(advice, "dnssec has no effect: with servers and no dns-servers, this node asks no DNS server")
	case len(p.DNSServers) == 0:
		advice = append(advice, "with dnssec, only the loopback resolvers in /etc/resolv.conf are asked; to trust another, name it in dns-servers")
	}
	for _, server := range p.DNSServers {
		if !server.Addr().IsLoopback() {
			advice = append(advice, fmt.Sprintf(`dnssec takes the word of %v, which anyone on the path to it can forge; unless you control that path, run a validating resolver on this host and write dns-servers = ["127.0.0.1"]`, server.Addr()))
		}
	}
	if p.DNSListen.IsValid() {
		advice = append(advice, "the zone at dns-listen is not signed, so nodes with dnssec refuse it; load what `decent zone` prints into a DNS server that signs")
	}
	return advice
}
