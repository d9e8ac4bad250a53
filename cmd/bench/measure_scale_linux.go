package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"time"

	"github.com/lisp-decent/lisp-decent/xtr"
)

func measureScale(b *bench) ([]*table, error) {
	if b.pushNodes < 20 || b.pullNodes < 20*simulatedServers || max(b.pushNodes, b.pullNodes) > 100_000 {
		return nil, fmt.Errorf("--push-nodes must be from 20, and --pull-nodes from %d, to 100000", 20*simulatedServers)
	}
	once := func(title, unit string) *table { return &table{title: title, unit: unit, rounds: 1} }
	times, memory := once("Simulated time until all have converged", "s"), once("Live memory for each node", "KiB")
	joinPackets, joinBytes := once("Sent by a node in its first ten seconds", "packets"), once("The same", "kB")
	idlePackets, idleBytes := once("Sent by a node in an idle minute", "packets"), once("The same", "kB")
	cost := once("What the simulation took", "s")
	var failures error
	for _, s := range []simulation{
		{xtr.SystemPush, b.pushNodes / 10}, {xtr.SystemPush, b.pushNodes}, {xtr.SystemPull, b.pullNodes / 10}, {xtr.SystemPull, b.pullNodes},
	} {
		start := time.Now()
		o, err := b.simulate(s)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%v: %w", s, err))
			continue
		}
		cost.row(s.String()).add(time.Since(start).Seconds(), nil)
		times.row(s.String()).add(o.Converged.Seconds(), nil)
		memory.row(s.String()).add(o.BytesPerNode/1024, nil)
		for _, r := range o.Roles {
			name := fmt.Sprintf("%v, %s", s, r.Name)
			joinPackets.row(name).add(r.Joining.Packets, nil)
			joinBytes.row(name).add(r.Joining.Bytes/1000, nil)
			idlePackets.row(name).add(r.Idle.Packets, nil)
			idleBytes.row(name).add(r.Idle.Bytes/1000, nil)
		}
	}
	const flat = 1.1
	client := func(t *table, nodes int) *series {
		return t.row(fmt.Sprintf("%v, %s", simulation{xtr.SystemPull, nodes}, clientRole))
	}
	idleBytes.want(client(idleBytes, b.pullNodes), atMost, flat, client(idleBytes, b.pullNodes/10))
	return []*table{times, joinPackets, joinBytes, idlePackets, idleBytes, memory, cost}, failures
}

// simulate gives the simulation a process, and so a heap and a clock, of its own.
func (b *bench) simulate(s simulation) (o outcome, err error) {
	cmd := exec.CommandContext(b.ctx, b.self, "simulate", string(s.system), strconv.Itoa(s.nodes))
	output, err := b.hosts[near].Run(cmd)
	if err != nil {
		return o, fmt.Errorf("%w: %s", err, output)
	}
	return o, json.Unmarshal([]byte(output), &o)
}
