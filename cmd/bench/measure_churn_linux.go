package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// churnRate is how many mappings arrive in a second, and so later expire.
	churnRate  = 50_000
	churnBurst = 200
	briefTTL   = wire.TTL(1) // the least there is
)

func measureChurn(b *bench) ([]*table, error) {
	if 2*b.turnLength()*time.Duration(b.rounds) > briefTTL.Duration()*3/4 {
		return nil, errors.New("mappings would expire while others still arrive; ask for fewer rounds or seconds")
	}
	c, err := b.newLookupCourse()
	if err != nil {
		return nil, err
	}
	rates := b.newTable(fmt.Sprintf("Look-ups while %d mappings a second come or go", churnRate), "1,000/s")
	waits := b.newTable("The longest that one of them waited", "ms")
	turn := func(name string) {
		result, err := c.askNode()
		if rates.row(name).add(result.perSecond/1000, err); err == nil {
			waits.row(name).add(result.longestWait.Seconds()*1000, nil)
		}
	}
	err = c.withServer(func(node *lab.Node, s *site) error {
		var arrivals []time.Time
		count := churnRate * b.seconds
		for round := range b.rounds {
			turn("no change")
			arrivals = append(arrivals, time.Now())
			registered := make(chan error)
			go func() { registered <- b.registerBriefly(s, manyMappings+round*count, count) }()
			turn("arriving")
			if err := <-registered; err != nil {
				return err
			}
		}
		for _, arrival := range arrivals {
			if b.sleepUntil(arrival.Add(briefTTL.Duration())); b.ctx.Err() == nil {
				turn("expiring")
			}
		}
		return b.awaitMappings(node, manyMappings)
	})
	return []*table{rates, waits}, err
}

func (b *bench) registerBriefly(s *site, first, count int) error {
	start := time.Now()
	for done := 0; done < count; done += churnBurst {
		b.sleepUntil(start.Add(time.Duration(done) * time.Second / churnRate))
		if err := s.register(b.ctx, first+done, first+done+churnBurst, func(n int) wire.Record {
			rec := nthMapping(n)
			rec.TTL = briefTTL
			return rec
		}); err != nil {
			return err
		}
	}
	return nil
}
