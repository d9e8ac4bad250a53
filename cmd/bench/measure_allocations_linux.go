package main

import (
	"errors"
	"time"
)

// noAllocations is above the jitter of a node's timers and probes, and below one
// allocation for each batch of 64.
const noAllocations = 0.01

func measureAllocations(b *bench) ([]*table, error) {
	if err := needIperf(); err != nil {
		return nil, err
	}
	t, err := b.openDecent("decent, counting allocations", pairConfig{program: b.self})
	if err != nil {
		return nil, err
	}
	defer t.stop()
	// The first load also starts threads, grows buffers and finds the path's MTU.
	if _, err := b.drive(t, oneStream); err != nil {
		return nil, err
	}
	// What a node allocates whatever the load is taken off.
	background, err := t.workDuring(func() error { return b.trickle(t) })
	if err != nil {
		return nil, err
	}
	results := b.newTable("Heap allocations", "per packet forwarded")
	var turns []func()
	for _, l := range []load{oneStream, smallPackets} {
		row := results.row(l.title)
		results.want(row, under, noAllocations)
		turns = append(turns, func() {
			loaded, err := t.workDuring(func() error { _, err := b.drive(t, l); return err })
			if err == nil && loaded.packets <= background.packets {
				err = errors.New("the load did not pass through the tunnel")
			}
			row.add(max(loaded.allocations-background.allocations, 0)/(loaded.packets-background.packets), err)
		})
	}
	b.takeTurns(turns...)
	return []*table{results}, nil
}

// trickle keeps a tunnel just in use for one turn.
func (b *bench) trickle(t *tunnel) error {
	for end := time.Now().Add(b.turnLength()); time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
		if _, err := b.hosts[near].Ping(t.inner(far), time.Second); err != nil {
			return err
		}
	}
	return nil
}

// work is of both nodes together. Packets are counted at their devices, where
// 64 KB of TCP is one, so that an allocation for each such frame shows as 1.
type work struct{ allocations, packets float64 }

func (t *tunnel) workDuring(f func() error) (work, error) {
	before, errBefore := t.workSoFar()
	err := f()
	after, errAfter := t.workSoFar()
	return work{after.allocations - before.allocations, after.packets - before.packets}, errors.Join(errBefore, err, errAfter)
}

func (t *tunnel) workSoFar() (w work, err error) {
	for _, node := range t.nodes {
		allocations, err := readAllocations(node.StateDir)
		if err != nil {
			return w, err
		}
		device, err := node.Netlink.LinkByName(t.device())
		if err != nil {
			return w, err
		}
		counters := device.Attrs().Statistics
		w.allocations += float64(allocations)
		w.packets += float64(counters.RxPackets + counters.TxPackets)
	}
	return w, nil
}
