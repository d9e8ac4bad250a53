package main

import (
	"net/netip"
	"os/exec"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

const reflectorPort = 7

func measureLookups(b *bench) ([]*table, error) {
	c, err := b.newLookupCourse()
	if err != nil {
		return nil, err
	}
	address := netip.AddrPortFrom(c.outer(far), reflectorPort)
	reflector, err := b.hosts[far].Start(exec.Command(b.self, "reflect", address.String()))
	if err != nil {
		return nil, err
	}
	defer reflector.Kill()
	if err := b.awaitOutput(reflector, reflectorReady); err != nil {
		return nil, err
	}
	rates := b.newTable("Look-ups answered from 1,000,000 mappings", "1,000/s")
	memory := b.newTable("Peak resident memory of that node", "bytes per mapping")
	ours, ceiling, size := rates.row("decent"), rates.row("UDP reflector"), memory.row("decent")
	rates.want(ours, atLeast, 0.85, ceiling)
	memory.want(size, atMost, 300)
	b.takeTurns(func() {
		// A process has one peak, so each turn needs a new one.
		if err := c.withServer(func(node *lab.Node, s *site) error {
			result, err := c.askNode()
			if err != nil {
				return err
			}
			ours.add(result.perSecond/1000, nil)
			// Renewals make the garbage that takes a heap to its lasting size.
			if err := s.register(b.ctx, 0, manyMappings, nthMapping); err != nil {
				return err
			}
			peak, err := node.PeakResident()
			size.add(float64(peak)/manyMappings, err)
			return nil
		}); err != nil {
			ours.add(0, err)
		}
	}, func() {
		result, err := ask(b.hosts[near], c.asker(), address, c.script.reflected(), b.turnLength())
		ceiling.add(result.perSecond/1000, err)
	})
	return []*table{rates, memory}, nil
}
