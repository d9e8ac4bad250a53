package main

import (
	"context"
	"errors"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

// The hosts of a flood. The first is the only server of a pull system, so every look-up must pass it.
const (
	floodedHost = iota
	memberHost
	strangerHost
)

func measureFlood(b *bench) ([]*table, error) {
	hosts, err := b.addFleet("flood", strangerHost+1)
	if err != nil {
		return nil, err
	}
	c, err := b.newCrowd(hosts[:strangerHost], fleetPull(1))
	if err != nil {
		return nil, err
	}
	defer c.kill()
	if _, err := c.converge(); err != nil {
		return nil, err
	}
	junk, err := newJunk(hosts[strangerHost], fleetRLOC(strangerHost), fleetRLOC(floodedHost))
	if err != nil {
		return nil, err
	}
	defer junk.close()

	rates, failed := b.newTable("A stranger's packets", "1,000/s"), b.newTable("A member's look-ups that failed", "%")
	waits := b.newTable("The longest that one of them took", "ms")
	memory := &table{title: "Peak resident memory of the flooded node", unit: "MiB", rounds: 1}
	server := c.nodes[floodedHost]
	lookUp := func(name string) {
		share, longest := b.keepLookingUp(c.nodes[memberHost])
		failed.row(name).add(100*share, nil)
		waits.row(name).add(longest.Seconds()*1000, nil)
	}
	b.takeTurns(func() { lookUp("quiet") })
	memory.row("before").add(peakMiB(server))
	for round := 0; round < b.rounds && b.ctx.Err() == nil; round++ {
		before, errBefore := b.countDrops(server)
		done := make(chan struct{})
		go func() {
			defer close(done)
			lookUp("flooded")
		}()
		sent, err := junk.send(b.turnLength())
		<-done
		after, errAfter := b.countDrops(server)
		rates.row("sent").add(float64(sent)/float64(b.seconds)/1000, err)
		rates.row("counted as dropped").add(float64(after-before)/float64(b.seconds)/1000, errors.Join(errBefore, errAfter))
		if round == 0 {
			memory.row("after one turn").add(peakMiB(server))
		}
	}
	memory.row("after all").add(peakMiB(server))
	memory.want(memory.row("after all"), under, 32)
	failed.want(failed.row("flooded"), atMost, 0)
	b.note("the flooded node has logged %d bytes", len(server.Output()))
	return []*table{rates, failed, waits, memory}, nil
}

// keepLookingUp asks 100 times a second for one turn, whether or not answers come.
func (b *bench) keepLookingUp(member *lab.Node) (failedShare float64, longest time.Duration) {
	const gap = 10 * time.Millisecond
	type attempt struct {
		took time.Duration
		err  error
	}
	attempts := make(chan attempt, b.turnLength()/gap)
	for n, start := 0, time.Now(); n < cap(attempts); n++ {
		b.sleepUntil(start.Add(time.Duration(n) * gap))
		go func() {
			ctx, cancel := context.WithTimeout(b.ctx, patience)
			defer cancel()
			asked := time.Now()
			err := findsNode(ctx, member.Lookup, floodedHost)
			attempts <- attempt{time.Since(asked), err}
		}()
	}
	for range cap(attempts) {
		a := <-attempts
		if longest = max(longest, a.took); a.err != nil {
			failedShare += 1 / float64(cap(attempts))
		}
	}
	return failedShare, longest
}

func (b *bench) countDrops(node *lab.Node) (total uint64, err error) {
	status, err := node.Status(b.ctx)
	for _, count := range status.Drops {
		total += count
	}
	return total, err
}
