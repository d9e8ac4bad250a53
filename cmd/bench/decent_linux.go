package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const pushGroup = "233.252.1.1"

// A pairConfig is how the two nodes of a tunnel differ from the defaults.
type pairConfig struct {
	program string
	tunnel  string // lines of [tunnel]
	subnets int    // how many lie behind the far node
}

// openDecent starts a push network of two nodes.
func (b *bench) openDecent(name string, c pairConfig) (*tunnel, error) {
	return b.open(name, func(t *tunnel) error {
		for side, host := range b.hosts {
			eids := []wire.EID{wire.HostEID(0, t.inner(side))}
			for n := 0; side == far && n < c.subnets; n++ {
				eids = append(eids, t.nthSubnet(n))
			}
			config := fmt.Sprintf("key = %q\nrlocs = [%q]\neids = %s\noverlay = [%q]\n[tunnel]\ndevice = %q\n%s\n[push]\ngroup = %q\nseeds = [%q]\n",
				b.key, t.outer(side), tomlList(eids), t.overlay(), t.device(), c.tunnel, pushGroup, t.outer(near))
			node, err := b.startNode(host, cmp.Or(c.program, b.program), config)
			if err != nil {
				return err
			}
			t.nodes, t.processes = append(t.nodes, node), append(t.processes, node.Process)
		}
		return b.noteHandicaps(name, t.nodes[near])
	})
}

func tomlList(eids []wire.EID) string {
	var quoted []string
	for _, eid := range eids {
		quoted = append(quoted, strconv.Quote(eid.String()))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func (b *bench) startNode(host *lab.Host, program, config string) (*lab.Node, error) {
	node, err := host.NewNode(program, b.dir, config)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	return node, node.Up(ctx)
}

func (b *bench) await(node *lab.Node, what string, wanted func(xtr.Status) bool) error {
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	return node.Await(ctx, what, wanted)
}

// noteHandicaps prints what would make a node's figures mean something else.
func (b *bench) noteHandicaps(name string, node *lab.Node) error {
	status, err := node.Status(b.ctx)
	for _, problem := range status.Problems {
		b.note("%s reports %s: %s", name, problem.Code, problem.Message)
	}
	for _, device := range status.Devices {
		if !device.Offload {
			b.note("%s runs without offloads", name)
		}
	}
	return err
}
