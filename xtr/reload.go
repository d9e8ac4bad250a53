package xtr

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
)

// ErrStopped is why a node cannot be reloaded: it was closed, or after a failed
// reload its old settings no longer worked either. Close it.
var ErrStopped = errors.New("the node has stopped")

// Reload applies a changed configuration to the running node. Connections through
// the tunnel go on. Only the state directory cannot change. If the configuration is bad,
// or the host does not allow it, the old one stays.
func (n *Node) Reload(next Config) error {
	if err := next.Validate(); err != nil {
		return err
	}
	next = next.withDefaults()
	n.changing.Lock()
	defer n.changing.Unlock()
	if n.closed {
		return ErrStopped
	}
	if next.StateDir != n.config.StateDir {
		return errors.New("state-dir: changing it takes a restart")
	}
	err := n.listen(&next)
	switch e := n.engine.Load(); {
	case err != nil:
	case n.config.differsOnlyInAdjustable(next):
		err = e.adjust(next)
	default:
		err = n.replace(e, next)
	}
	if err != nil {
		return errors.Join(err, n.listen(&n.config))
	}
	n.config = next
	return nil
}

// replace stops an engine and starts another, or else one with the old settings.
func (n *Node) replace(old *engine, config Config) error {
	next, err := n.newEngine(config)
	if err != nil {
		return err
	}
	from := &heritage{old, n.config.sameNetwork(&config)}
	old.retiring.Store(true)
	defer close(old.retired)
	old.endpoint.Spare(from.sparedFor(&config))
	_ = old.stop() // if it still holds a port, the next will say so
	refusal := next.start(from)
	if refusal != nil {
		if next, err = n.newEngine(n.config); err == nil {
			err = next.start(&heritage{old, true})
		}
		if err != nil {
			n.closed = true
			return errors.Join(refusal, fmt.Errorf("%w, since the old settings no longer work either: %w", ErrStopped, err))
		}
	}
	n.system.switchTo(next)
	return refusal
}

// adjust applies what can change under a running engine, without the loss of a packet.
func (n *engine) adjust(next Config) error {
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

func (c Config) differsOnlyInAdjustable(next Config) bool {
	return c.fixedPart().String() == next.fixedPart().String() && slices.EqualFunc(c.fixedKeys(), next.fixedKeys(), trust.Key.Equal)
}

// fixedPart returns the configuration without what can be adjusted.
func (c Config) fixedPart() Config {
	c.Web, c.Metrics = ListenConfig{}, ListenConfig{}
	if c.KeyID, c.AcceptedKeys = 0, nil; c.Community != nil {
		c.Community = &CommunityConfig{Admins: c.Community.Admins, CryptoPrefix: c.Community.CryptoPrefix, Grant: c.Community.Grant}
	}
	if p := c.Pull; p != nil {
		c.Pull = &PullConfig{Suffix: p.Suffix, DNSSEC: p.DNSSEC, NoSubscribe: p.NoSubscribe, Auth: p.Auth}
	}
	return c
}

// fixedKeys returns the secrets that cannot be adjusted, which the text of a configuration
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
