package xtr

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/names"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

const (
	minKeyLength = 16
	maxKeyID     = 255
	maxRLOCs     = 16
)

// Validate returns an error with a line for each setting that is wrong.
func (c Config) Validate() error {
	var errs []error
	c = c.withDefaults()
	validator{&c, func(path, text string) { errs = append(errs, fmt.Errorf("%s: %s", tomlfile.KeyOf(path), text)) }}.validate(false)
	return errors.Join(errs...)
}

// A validator checks a configuration that has its defaults.
type validator struct {
	*Config
	complain func(path, text string)
}

func (v validator) require(ok bool, path, text string) {
	if !ok {
		v.complain(path, text)
	}
}

func (v validator) between(path string, value, low, high int) {
	v.require(low <= value && value <= high, path, fmt.Sprintf("write a number from %d to %d", low, high))
}

func oneOf[T ~string](v validator, path string, value T, allowed ...T) {
	v.require(slices.Contains(allowed, value), path, fmt.Sprintf("%q is not a choice here; write one of %q", value, allowed))
}

func distinct[T comparable](v validator, path string, all []T) {
	seen := map[T]bool{}
	for i, element := range all {
		v.require(!seen[element], tomlfile.Element(path, i), fmt.Sprintf("%v is listed twice; remove one", element))
		seen[element] = true
	}
}

func (v validator) validate(skipSecrets bool) {
	v.require(!strings.ContainsFunc(v.Name, unicode.IsControl), "name", "write a name of printable characters")
	v.require(names.IsLabel(v.Network), "network", `write up to 63 letters, digits and inner hyphens, such as "home"`)
	v.listeners()
	v.require(v.MaxMappings >= minMaxMappings, "max-mappings", fmt.Sprintf("write a number from %d up", minMaxMappings))
	v.require(v.LookupRate >= 0, "lookup-rate", "write a number of look-ups a second, or 0 for no limit")
	v.require(len(v.RLOCs) <= maxRLOCs, "rlocs", fmt.Sprintf("list %d at most", maxRLOCs))
	v.hosts("rlocs", v.RLOCs)
	v.eids()
	v.locators()
	v.tunnel()
	v.devices()
	v.proxy()
	v.systems()
	v.sites()
	v.between("key-id", v.KeyID, 0, maxKeyID)
	if v.Community != nil {
		v.communitySection(v.Community, skipSecrets)
	}
	if !skipSecrets {
		v.keys()
	}
}

func (v validator) hosts(path string, addrs []netip.Addr) {
	distinct(v, path, addrs)
	for i, addr := range addrs {
		v.host(tomlfile.Element(path, i), addr)
	}
}

func (v validator) host(path string, addr netip.Addr) {
	v.require(addr.IsGlobalUnicast() || addr.IsLoopback() || addr.Is4() && addr.IsLinkLocalUnicast(), path,
		fmt.Sprintf("%v is not the address of one host that others can reach; write such an address", addr))
}

func (v validator) eidList(path string, eids []wire.EID) {
	distinct(v, path, eids)
	for i, eid := range eids {
		v.require(eid.Instance() != wire.ControlInstance, tomlfile.Element(path, i),
			fmt.Sprintf("instance-ID %d is kept for control messages; write another", wire.ControlInstance))
	}
}

func (v validator) unicastPrefixes(path string, eids []wire.EID) {
	v.eidList(path, eids)
	for i, eid := range eids {
		v.require(eid.Kind() == wire.KindIP, tomlfile.Element(path, i), fmt.Sprintf(`%v is not a unicast prefix; write one such as "10.77.0.0/16"`, eid))
	}
}

func (v validator) eids() {
	v.eidList("eids", v.EIDs)
	v.unicastPrefixes("overlay", v.Overlay)
	for i, eid := range v.EIDs {
		path := tomlfile.Element("eids", i)
		v.require(eid.Kind() != wire.KindGroup || eid.Prefix().IsSingleIP() || v.Tunnel.Device == NoDevice, path,
			"a range of groups would be hidden by any node that joins one of them; list the groups one by one")
		if eid.Kind() != wire.KindIP {
			continue
		}
		// A provider decides for itself what may be registered.
		v.require(v.inOverlay(eid) || v.System() == SystemProvider || len(v.Overlay) == 0 && v.Tunnel.Device == NoDevice, path,
			fmt.Sprintf("%v is outside overlay; add a prefix that covers it to overlay, on every node", eid))
		v.require(!eid.IsHost() || !slices.Contains(v.RLOCs, eid.Prefix().Addr()), path,
			fmt.Sprintf("%v is in rlocs too; an EID is an address inside the tunnel, so write a different one", eid))
	}
}

func (c *Config) inOverlay(eid wire.EID) bool { return covers(c.Overlay, eid) }

func (v validator) sites() {
	names := map[string]bool{}
	for i, site := range v.Sites {
		path := tomlfile.Element("site", i)
		v.require(site.Name != "", path+".name", `give the site a name, as in name = "branch"`)
		v.require(site.Name == "" || !names[site.Name], path+".name", fmt.Sprintf("another site is named %q; write a different name", site.Name))
		names[site.Name] = true
		v.require(!site.Registrar || v.Community != nil && v.Community.CryptoPrefix.IsValid(), path+".registrar", "this needs a [community] with a crypto-prefix; remove it")
		v.require(len(site.EIDs) > 0 || site.Registrar, path+".eids", `list what the site may register, as in eids = ["10.9.0.0/16"]`)
		v.eidList(path+".eids", site.EIDs)
	}
}

func (v validator) keys() {
	member := v.System() == SystemPush || v.System() == SystemPull
	if member || !v.Key.IsZero() || v.System() == SystemStandalone && len(v.Sites) == 0 {
		v.memberKey("key", v.Key)
	}
	ids := []int{v.KeyID}
	for i, accepted := range v.AcceptedKeys {
		path := tomlfile.Element("accepted-key", i)
		v.require(!v.Key.IsZero(), path, "this is for a key beside the network's; write that one at the top of the file")
		v.memberKey(path+".key", accepted.Key)
		v.between(path+".key-id", accepted.KeyID, 0, maxKeyID)
		v.require(!slices.Contains(ids, accepted.KeyID), path+".key-id", "another key has this ID; give each its own, the same on every node")
		ids = append(ids, accepted.KeyID)
	}
	if v.Provider != nil {
		v.between("provider.key-id", v.Provider.KeyID, 0, maxKeyID)
		v.require(!v.Provider.Key.IsZero() || !v.Key.IsZero(), "provider.key", `write the key that the provider gave you, as in key = "its secret"`)
	}
	for i, site := range v.Sites {
		v.require(!site.Key.IsZero(), tomlfile.Element("site", i)+".key", `write the key that the site's router has, as in key = "its own secret"`)
	}
	if v.Tunnel.Encryption == EncryptionRequired && len(v.instances()) > 0 && v.System() == SystemDDT && len(v.Sites)+len(v.DDT.Links) == 0 {
		v.require(!v.Key.IsZero(), "key", `encryption needs a key that the other nodes have too; write one, or encryption = "off" in [tunnel]`)
	}
	if v.DDT != nil {
		v.ddtKeys(v.DDT)
	}
	if v.Core != nil {
		v.coreKey("core.key", v.Core.Key)
	}
	if v.Pull != nil && v.Push != nil {
		v.coreKey("pull.key", v.Pull.Key)
	} else if v.Pull != nil {
		v.require(v.Pull.Key.IsZero(), "pull.key", "it belongs at the top of the file, before the first [section]")
	}
}

func (v validator) memberKey(path string, key trust.Key) {
	const fix = `write a secret of at least 16 characters that all nodes share, such as the output of "openssl rand -base64 24", or name a key-file`
	if key.IsZero() {
		v.complain(path, "it is missing; "+fix)
	} else {
		v.require(key.Len() >= minKeyLength, path, "it is too short; "+fix)
	}
}

func (v validator) coreKey(path string, key trust.Key) {
	v.memberKey(path, key)
	v.require(key.IsZero() || !key.Equal(v.Key), path, "the core is a separate mapping system; write a key that differs from this network's")
}
