package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

const (
	crowdSize    = 100
	crowdServers = 3
	// crowdPatience is long, so that a miss has a figure too.
	crowdPatience = time.Minute
)

func measureCrowd(b *bench) ([]*table, error) {
	hosts, err := b.addFleet("crowd", crowdSize)
	if err != nil {
		return nil, err
	}
	times := b.newTable(fmt.Sprintf("%d processes, from the first one's start until all have converged", crowdSize), "s")
	peaks := b.newTable("The highest peak resident memory among them", "MiB")
	var turns []func()
	for _, system := range []fleetSystem{fleetPush(), fleetPull(crowdServers)} {
		lives := []string{system.name + ", new", system.name + ", killed and restarted"}
		for _, life := range lives {
			times.want(times.row(life), atMost, 10)
			peaks.want(peaks.row(life), under, 32)
		}
		turns = append(turns, func() {
			c, err := b.newCrowd(hosts, system)
			for _, life := range lives {
				var took time.Duration
				if err == nil {
					took, err = c.converge()
				}
				if times.row(life).add(took.Seconds(), err); err == nil {
					peaks.row(life).add(peakMiB(c.nodes...))
				}
				c.kill()
			}
		})
	}
	b.takeTurns(turns...)
	return []*table{times, peaks}, nil
}

// A crowd is nodes that start and die together.
type crowd struct {
	*bench
	nodes []*lab.Node
}

func (b *bench) newCrowd(hosts []*lab.Host, system fleetSystem) (crowd, error) {
	c := crowd{bench: b}
	for n, host := range hosts {
		node, err := host.NewNode(b.program, b.dir, b.fleetConfig(n, system))
		if err != nil {
			return c, err
		}
		c.nodes = append(c.nodes, node)
	}
	return c, nil
}

func (c crowd) each(f func(*lab.Node) error) error {
	failures := make([]error, len(c.nodes))
	var all sync.WaitGroup
	for n, node := range c.nodes {
		all.Go(func() { failures[n] = f(node) })
	}
	all.Wait()
	failures = slices.DeleteFunc(failures, func(err error) bool { return err == nil })
	if len(failures) > 0 {
		return fmt.Errorf("%d nodes failed, the first with: %w", len(failures), failures[0])
	}
	return nil
}

// converge starts all, and returns how long it took until the last had its place.
func (c crowd) converge() (time.Duration, error) {
	start := time.Now()
	if err := c.each(func(node *lab.Node) (err error) {
		node.Process, err = node.Start(node.Command("up"))
		return err
	}); err != nil {
		return 0, err
	}
	// Asking all at once would take the cores from the nodes.
	for n, node := range c.nodes {
		for err := c.converged(n); err != nil; err = c.converged(n) {
			if node.Exited() || c.ctx.Err() != nil || time.Since(start) > crowdPatience {
				return 0, fmt.Errorf("node %s: %w; it printed:\n%s", node.Name, err, node.Output())
			}
			time.Sleep(100 * time.Millisecond)
		}
	}
	return time.Since(start), nil
}

func (c crowd) converged(n int) error {
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	status, err := c.nodes[n].Status(ctx)
	switch {
	case err != nil:
		return err
	case !isRegistered(status):
		return fmt.Errorf("it is not registered everywhere: %v", status.Problems)
	case status.Push != nil && status.MappingCount != 2*len(c.nodes)+1: // an address and a name each, and the group
		return fmt.Errorf("it holds %d mappings", status.MappingCount)
	default:
		return findsNode(ctx, c.nodes[n].Lookup, (n+1)%len(c.nodes))
	}
}

func (c crowd) kill() {
	_ = c.each(func(node *lab.Node) error { // it cannot fail
		if node.Process != nil {
			node.Kill()
		}
		return nil
	})
}
