package xtr

import (
	"errors"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Reload applies a changed configuration to the running node, without dropping a
// packet. It takes the network's keys and a community's revocations. If anything else
// has changed, or the configuration is bad, it changes nothing.
func (n *Node) Reload(next Config) error {
	if err := next.Validate(); err != nil {
		return err
	}
	next = next.withDefaults()
	if !n.given.sameApartFromKeys(next) {
		return errors.New("only key, key-id, [[accepted-key]] and revocations can change while the node runs; restart it for the rest")
	}
	if n.keys.network != nil {
		n.keys.network.SetKeys(next.networkKeys())
	}
	if n.tunnel != nil && n.tunnel.Sessions() != nil {
		n.tunnel.Sessions().Recheck()
	}
	n.applyRevocations(next.Community)
	return nil
}

func (c Config) sameApartFromKeys(next Config) bool {
	text := func(c Config) string {
		if c.KeyID, c.AcceptedKeys = 0, nil; c.Community != nil {
			c.Community = &CommunityConfig{Admins: c.Community.Admins, CryptoPrefix: c.Community.CryptoPrefix, Grant: c.Community.Grant}
		}
		return c.String()
	}
	return text(c) == text(next) && slices.EqualFunc(c.Sites, next.Sites, func(a, b decent.Site) bool { return a.Key.Equal(b.Key) })
}
