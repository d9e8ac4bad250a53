package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

// A tunnel is one contender, running between the two hosts.
type tunnel struct {
	plot
	name      string
	up        bool
	processes []*lab.Process // none in the kernel
	nodes     []*lab.Node    // if it is decent
}

// open starts a tunnel on a plot of its own, and returns when it carries a ping.
// The tunnel is never nil, so that one that is not up still has its row.
func (b *bench) open(name string, start func(*tunnel) error) (t *tunnel, err error) {
	t = &tunnel{name: name}
	b.onClose(t.stop)
	if t.plot, err = b.newPlot(); err == nil {
		err = start(t)
	}
	if err == nil {
		err = b.retry(func() error {
			_, err := b.hosts[near].Ping(t.inner(far), time.Second)
			return err
		})
	}
	if t.up = err == nil; t.up {
		return t, nil
	}
	for _, p := range t.processes {
		if output := strings.TrimSpace(p.Output()); output != "" {
			err = errors.Join(err, errors.New(output))
		}
	}
	t.stop()
	return t, fmt.Errorf("start %s: %w", name, err)
}

// stop lets the processes tidy up, which killing them with the lab would not.
func (t *tunnel) stop() {
	for _, p := range t.processes {
		_ = p.Stop() // their figures are in
	}
	t.processes, t.nodes, t.up = nil, nil, false
}

// compare has the tunnels that are up take turns at one measurement.
func (b *bench) compare(title, unit string, tunnels []*tunnel, turn func(*tunnel) (float64, error)) *table {
	results := b.newTable(title, unit)
	var turns []func()
	for _, t := range tunnels {
		if row := results.row(t.name); t.up {
			turns = append(turns, func() { row.add(turn(t)) })
		}
	}
	b.takeTurns(turns...)
	return results
}

func (b *bench) compareUnder(l load, tunnels ...*tunnel) *table {
	return b.compare(l.title, l.unit, tunnels, func(t *tunnel) (float64, error) { return b.drive(t, l) })
}

func (t *table) rowsOf(tunnels ...*tunnel) (rows []*series) {
	for _, each := range tunnels {
		rows = append(rows, t.row(each.name))
	}
	return rows
}
