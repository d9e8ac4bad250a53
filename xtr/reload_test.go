package xtr_test

import (
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func TestAReloadThatNeedsARestartSaysForWhat(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n := w.start(1, "[[site]]\nname = \"branch\"\nkey = \"its own secret\"\neids = \"10.9.0.0/16\"")
		for want, change := range map[string]func(*xtr.Config){
			"lookup-rate: changing it takes a restart":               func(c *xtr.Config) { c.LookupRate++ },
			"tunnel.mtu: changing it takes a restart":                func(c *xtr.Config) { c.Tunnel.MTU = 1300 },
			"[[site]]: changing it takes a restart":                  func(c *xtr.Config) { c.Sites = nil },
			"changing any key but the network's own takes a restart": func(c *xtr.Config) { c.Sites[0].Key = trust.NewKey("another secret") },
		} {
			next := n.config
			next.Sites = slices.Clone(next.Sites)
			change(&next)
			if err := n.Reload(next); err == nil || err.Error() != want {
				t.Errorf("got %v, want %s", err, want)
			}
		}
		if err := n.Reload(n.config); err != nil {
			t.Error(err)
		}
	})
}
