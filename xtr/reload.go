package xtr

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/trust"
)

// Reload applies a changed configuration to the running node, without dropping a
// packet. It takes the network's keys, a community's revocations and a pull zone's
// shape. If anything else has changed, or the configuration is bad, it changes nothing.
func (n *Node) Reload(next Config) error { return n.engine.Load().reload(next) }

func (n *engine) reload(next Config) error {
	if err := next.Validate(); err != nil {
		return err
	}
	next = next.withDefaults()
	if key := firstDifference(n.given.fixedPart().String(), next.fixedPart().String()); key != "" {
		return fmt.Errorf("%s: changing it takes a restart", key)
	}
	if !slices.EqualFunc(n.given.fixedKeys(), next.fixedKeys(), trust.Key.Equal) {
		return errors.New("changing any key but the network's own takes a restart")
	}
	if err := n.reloadPull(next.Pull); err != nil {
		return err
	}
	if n.keys.network != nil {
		n.keys.network.SetKeys(next.networkKeys())
	}
	if n.sessions != nil {
		n.sessions.Recheck()
	}
	n.applyRevocations(next.Community)
	return nil
}

// fixedPart returns the configuration without what can be reloaded.
func (c Config) fixedPart() Config {
	if c.KeyID, c.AcceptedKeys = 0, nil; c.Community != nil {
		c.Community = &CommunityConfig{Admins: c.Community.Admins, CryptoPrefix: c.Community.CryptoPrefix, Grant: c.Community.Grant}
	}
	if p := c.Pull; p != nil {
		c.Pull = &PullConfig{Suffix: p.Suffix, DNSSEC: p.DNSSEC, NoSubscribe: p.NoSubscribe, Auth: p.Auth}
	}
	return c
}

// fixedKeys returns the secrets that cannot be reloaded, which the text of a configuration
// hides. A node key is not among them, since the grant names it.
func (c Config) fixedKeys() (keys []trust.Key) {
	if c.Pull != nil {
		keys = append(keys, c.Pull.Key)
	}
	if c.Provider != nil {
		keys = append(keys, c.Provider.Key)
	}
	if c.Core != nil {
		keys = append(keys, c.Core.Key)
	}
	for _, site := range c.Sites {
		keys = append(keys, site.Key)
	}
	if c.DDT != nil {
		for _, link := range c.DDT.Links {
			keys = append(keys, link.Key)
		}
	}
	return keys
}

// firstDifference names the first key or section in which two printed configurations differ.
func firstDifference(old, next string) string {
	a, b := strings.Split(old, "\n"), strings.Split(next, "\n")
	if len(a) < len(b) { // the longer has the line that the other lacks
		a, b = b, a
	}
	var section string
	for i, line := range a {
		name, _, isKey := strings.Cut(line, " = ")
		if isKey {
			name = strings.TrimPrefix(section+"."+strings.TrimSpace(name), ".")
		} else if line != "" {
			section = strings.Trim(line, "[]")
		}
		if line != "" && (i >= len(b) || line != b[i]) {
			return name
		}
	}
	return ""
}
