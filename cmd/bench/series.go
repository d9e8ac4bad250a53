package main

import (
	"math"
	"slices"
)

// A series is what one contender got in its turns.
type series struct {
	name     string
	samples  []float64
	failures []error
}

// add records the outcome of a turn.
func (s *series) add(sample float64, err error) {
	if err != nil {
		s.failures = append(s.failures, err)
	} else {
		s.samples = append(s.samples, sample)
	}
}

func (s *series) median() float64 { return quantile(s.samples, 0.5) }

// quantile interpolates between the two nearest samples. Of none, it is NaN.
func quantile(samples []float64, q float64) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(samples))
	whole, fraction := math.Modf(q * float64(len(sorted)-1))
	below, above := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return below + fraction*(above-below)
}
