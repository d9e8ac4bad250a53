package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/lisp-decent/lisp-decent/xtr"
)

func TestANodeWithADamagedStateKeepsWhatIsLeftAndRejoins(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startAll(2, w.seeded(1)+mappingOnly)
	n, file := nodes[2], filepath.Join(nodes[2].StateDir, "state.db")
	for _, c := range []struct {
		setAside      string
		damage        func([]byte) []byte
		keepsIdentity bool
	}{
		{".damaged-1", func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("233.252"), []byte("233.253")) }, true},
		{".damaged-2", func(b []byte) []byte { return b[:5000] }, false},
	} {
		before := must(n.Status(t.Context())).XTRID
		check(t, n.Stop())
		damaged := c.damage(must(os.ReadFile(file)))
		check(t, os.WriteFile(file, damaged, 0o600))
		n.up()
		for _, each := range nodes {
			each.await("meet the other", func(s xtr.Status) bool { return len(s.Push.Members) == 2 })
		}
		n.awaitProblem("state-damaged", c.setAside)
		if kept, err := os.ReadFile(file + c.setAside); !bytes.Equal(kept, damaged) {
			t.Errorf("%s is not the damaged file: %v", c.setAside, err)
		}
		if after := must(n.Status(t.Context())).XTRID; (after == before) != c.keepsIdentity {
			t.Errorf("%s: its identity was %s, and is %s", c.setAside, before, after)
		}
	}
}
