package xtr

import (
	"crypto/rsa"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/ddt"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// DDTConfig is the section [ddt]. Beside another mapping system, the tree is that
// system's parent.
type DDTConfig struct {
	Roots        []netip.Addr
	TrustAnchors []ddt.PublicKey
	Resolve      []wire.EID

	Authoritative             []wire.EID
	Peers                     []netip.Addr
	Complete                  bool
	KeyFiles, RevokedKeyFiles []string
	Delegations               []DelegationConfig
	Links                     []LinkConfig
}

// LinkConfig is a section [[ddt.link]]: another network, and the key that both have for it.
type LinkConfig struct {
	EIDs []wire.EID
	Key  trust.Key
}

func (l *LinkConfig) settings() []setting {
	return []setting{list("eids", &l.EIDs, wire.ParseEID), secret(&l.Key)}
}

// DelegationConfig is a section [[ddt.delegation]].
type DelegationConfig struct {
	Prefix            wire.EID
	Nodes, MapServers []netip.Addr
	Keys              [][]ddt.PublicKey // of each node, in order
}

func (d *DDTConfig) settings() []setting {
	return []setting{
		list("roots", &d.Roots, parseAddr),
		list("trust-anchors", &d.TrustAnchors, ddt.ParsePublicKey),
		list("resolve", &d.Resolve, wire.ParseEID),
		list("authoritative", &d.Authoritative, wire.ParseEID),
		list("peers", &d.Peers, parseAddr),
		boolean("complete", &d.Complete),
		pathList("key-files", &d.KeyFiles),
		pathList("revoked-key-files", &d.RevokedKeyFiles),
		sections("ddt.delegation", &d.Delegations, DelegationConfig{}, (*DelegationConfig).settings),
		sections("ddt.link", &d.Links, LinkConfig{}, (*LinkConfig).settings),
	}
}

func (d *DelegationConfig) settings() []setting {
	return []setting{
		value("prefix", &d.Prefix, wire.ParseEID),
		list("nodes", &d.Nodes, parseAddr),
		list("map-servers", &d.MapServers, parseAddr),
		listOfSeveral("keys", &d.Keys, ddt.ParsePublicKey),
	}
}

const (
	maxReferralSet = 8
	// maxKeysAndSignatures is how many, of 300 bytes each, fit a referral's packet.
	maxKeysAndSignatures = 3
)

func (v validator) ddt(d *DDTConfig) {
	v.require(len(d.Roots)+len(d.Authoritative)+len(d.Delegations) > 0, "ddt", "write roots to resolve through a tree, or authoritative to be part of one")
	v.hosts("ddt.roots", d.Roots)
	v.reachable("ddt.roots", d.Roots...)
	v.hosts("ddt.peers", d.Peers)
	v.unicastPrefixes("ddt.resolve", d.Resolve)
	v.unicastPrefixes("ddt.authoritative", d.Authoritative)
	v.require(len(d.Roots) > 0 || len(d.Resolve)+len(d.TrustAnchors) == 0, "ddt.roots", `it is missing; write where look-ups start, as in roots = ["192.0.2.9"]`)
	v.require(len(d.Roots) == 0 || len(d.Resolve) > 0 || v.System() == SystemDDT, "ddt.resolve",
		`it is missing; list the other networks' prefixes that this one may talk to, as in resolve = ["10.88.0.0/16"]`)
	for i, link := range d.Links {
		path := tomlfile.Element("ddt.link", i) + ".eids"
		v.require(len(link.EIDs) > 0, path, `list the other network's prefixes, as in eids = ["10.88.0.0/16"]`)
		v.unicastPrefixes(path, link.EIDs)
		for _, eid := range link.EIDs {
			v.require(v.System() == SystemDDT || !slices.ContainsFunc(v.Overlay, eid.Overlaps), path, fmt.Sprintf("%v overlaps this network's overlay; write only the other's prefixes", eid))
		}
	}
	for i, delegation := range d.Delegations {
		path, nodes := tomlfile.Element("ddt.delegation", i), slices.Concat(delegation.Nodes, delegation.MapServers)
		v.require(delegation.Prefix.Kind() == wire.KindIP, path+".prefix", `write a unicast prefix, such as "2001:db8:100::/40"`)
		v.require(!slices.ContainsFunc(d.Delegations[:i], func(other DelegationConfig) bool { return other.Prefix == delegation.Prefix }),
			path+".prefix", "it is delegated twice; list all its nodes in one section")
		v.require(len(nodes) > 0 && len(nodes) <= maxReferralSet, path+".nodes", fmt.Sprintf("list from 1 to %d addresses, in nodes or in map-servers", maxReferralSet))
		v.hosts(path+".nodes", delegation.Nodes)
		v.hosts(path+".map-servers", delegation.MapServers)
		v.require(len(delegation.Keys) == len(nodes) || len(delegation.Keys)+len(d.KeyFiles) == 0, path+".keys",
			"write the public key of each node, in their order; a signed referral must hand them on")
		room := maxKeysAndSignatures
		if !slices.ContainsFunc(slices.Concat(nodes, v.RLOCs), netip.Addr.Is6) {
			room++
		}
		v.require(len(slices.Concat(delegation.Keys...))+len(d.KeyFiles) <= room, path+".keys",
			fmt.Sprintf("the referral would not fit one packet; list at most %d keys here and in key-files together", room))
	}
}

func (v validator) ddtKeys(d *DDTConfig) {
	for i, link := range d.Links {
		path := tomlfile.Element("ddt.link", i) + ".key"
		v.memberKey(path, link.Key)
		v.require(link.Key.IsZero() || !link.Key.Equal(v.Key), path, "it would make the other network's nodes members; write a key that differs from this network's")
	}
	for path, files := range map[string][]string{"ddt.key-files": d.KeyFiles, "ddt.revoked-key-files": d.RevokedKeyFiles} {
		v.require(len(files) <= maxKeysAndSignatures, path, fmt.Sprintf("list %d at most", maxKeysAndSignatures))
		if _, err := readDDTKeys(files); err != nil {
			v.complain(path, err.Error())
		}
	}
}

func readDDTKeys(files []string) ([]*rsa.PrivateKey, error) {
	var keys []*rsa.PrivateKey
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return nil, fmt.Errorf(`%w; make a key with "decent ddt-key"`, err)
		}
		var key *rsa.PrivateKey
		if text, err = tomlfile.Decode(text); err == nil {
			key, err = ddt.ParseKey(text)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// tree returns the node's place in its tree.
func (c *Config) tree() (config ddt.Config, err error) {
	d := c.DDT
	config = ddt.Config{Authoritative: d.Authoritative, Peers: d.Peers, Complete: d.Complete, Roots: d.Roots, TrustAnchors: d.TrustAnchors, Resolve: d.Resolve}
	if c.System() != SystemDDT {
		config.Own = c.Overlay
	}
	for _, each := range d.Delegations {
		delegation := ddt.Delegation{Prefix: each.Prefix, MapServers: len(each.MapServers) > 0}
		for i, addr := range slices.Concat(each.Nodes, each.MapServers) {
			delegation.Nodes = append(delegation.Nodes, ddt.Node{Addr: addr})
			if i < len(each.Keys) {
				delegation.Nodes[i].Keys = each.Keys[i]
			}
		}
		config.Delegations = append(config.Delegations, delegation)
	}
	if config.Keys, err = readDDTKeys(d.KeyFiles); err == nil {
		config.RevokedKeys, err = readDDTKeys(d.RevokedKeyFiles)
	}
	return config, err
}

// reached returns all that the node reaches through the tunnel by look-up.
func (c *Config) reached() []wire.EID {
	if c.DDT == nil {
		return c.Overlay
	}
	return slices.Concat(c.Overlay, c.DDT.Resolve)
}
