package main

import (
	"fmt"
	"slices"
)

// A relation says on which side of its limit a figure should be.
type relation int

const (
	atLeast relation = iota
	above
	atMost
	under
)

func (r relation) String() string { return [...]string{"at least", "above", "at most", "under"}[r] }

func (r relation) holds(value, limit float64) bool {
	return [...]bool{value >= limit, value > limit, value <= limit, value < limit}[r]
}

type verdict int

const (
	met verdict = iota
	missed
	notJudged
)

func (v verdict) String() string { return [...]string{"met", "MISSED", "not judged"}[v] }

// A target is a limit on a median or, with rivals, on its ratio to the best of theirs.
type target struct {
	subject  *series
	relation relation
	limit    float64
	rivals   []*series
}

// judge gives no verdict unless everyone concerned finished every turn, since the
// absent rival or the failed turn may be the one that would have decided it.
func (t target) judge(rounds int) (verdict, string) {
	for _, s := range append([]*series{t.subject}, t.rivals...) {
		if len(s.samples) < rounds {
			return notJudged, fmt.Sprintf("%s finished %d of %d turns", s.name, len(s.samples), rounds)
		}
	}
	value := t.subject.median()
	text := fmt.Sprintf("%s is %s", t.subject.name, figure(value))
	if len(t.rivals) > 0 {
		best := slices.MaxFunc(t.rivals, func(a, b *series) int {
			if t.relation.holds(a.median(), b.median()) {
				return 1
			}
			return -1
		})
		value /= best.median()
		text = fmt.Sprintf("%s is %.3f × %s", t.subject.name, value, best.name)
	}
	text += fmt.Sprintf("; wanted %v %g", t.relation, t.limit)
	if t.relation.holds(value, t.limit) {
		return met, text
	}
	return missed, text
}
