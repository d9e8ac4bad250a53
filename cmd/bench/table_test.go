package main

import (
	"errors"
	"math"
	"strings"
	"testing"
)

func seriesOf(name string, samples ...float64) *series { return &series{name: name, samples: samples} }

func TestTheMedianIsTheMiddleOfTheSortedSamples(t *testing.T) {
	for want, samples := range map[float64][]float64{7: {7}, 3: {100, 1, 3}, 2.5: {4, 1, 3, 2}} {
		if got := seriesOf("", samples...).median(); got != want {
			t.Errorf("that of %v is %v", samples, got)
		}
	}
	if got := seriesOf("").median(); !math.IsNaN(got) {
		t.Errorf("that of nothing is %v", got)
	}
}

func TestATargetIsJudgedAgainstTheBestRival(t *testing.T) {
	ours, low, equal, high := seriesOf("ours", 4), seriesOf("low", 2), seriesOf("equal", 4), seriesOf("high", 8)
	for _, c := range []struct {
		target target
		want   string
	}{
		{target{ours, atLeast, 2, []*series{low}}, "met: ours is 2.000 × low; wanted at least 2"},
		{target{ours, atLeast, 1, []*series{low, high, equal}}, "MISSED: ours is 0.500 × high; wanted at least 1"},
		{target{ours, above, 1, []*series{equal, low}}, "MISSED: ours is 1.000 × equal; wanted above 1"},
		{target{ours, atMost, 1, []*series{high, low, equal}}, "MISSED: ours is 2.000 × low; wanted at most 1"},
		{target{ours, atMost, 4, nil}, "met: ours is 4.00; wanted at most 4"},
		{target{ours, under, 4, nil}, "MISSED: ours is 4.00; wanted under 4"},
		{target{ours, atLeast, 1, []*series{low, seriesOf("absent")}}, "not judged: absent finished 0 of 1 turns"},
	} {
		if verdict, why := c.target.judge(1); verdict.String()+": "+why != c.want {
			t.Errorf("got %v: %s\nwant %s", verdict, why, c.want)
		}
	}
}

func TestATableShowsSpreadsRatiosAndWhatWentWrong(t *testing.T) {
	results := &table{title: "Speed", unit: "Gbit/s", rounds: 3}
	for _, sample := range []float64{5, 4, 6} {
		results.row("ours").add(sample, nil)
		results.row("peer").add(sample/10, nil)
	}
	results.row("broken").add(0, errors.New("no route"))
	results.want(results.row("ours"), above, 1, results.row("peer"))
	results.want(results.row("ours"), above, 1, results.row("broken"))
	var out strings.Builder
	var total tally
	results.print(&out, &total)
	const want = `
Speed (Gbit/s)
           median   least   most    spread   first ÷ this
  ours     5.00     4.00    6.00    40%      1.00
  peer     0.500    0.400   0.600   40%      10.00
  broken   -        -       -       -        -
  a turn of broken failed: no route
  met: ours is 10.000 × peer; wanted above 1
  not judged: broken finished 0 of 3 turns
`
	if out.String() != want {
		t.Errorf("it printed:%s", &out)
	}
	if total != (tally{verdicts: [...]int{met: 1, notJudged: 1}, failures: 1}) {
		t.Errorf("the tally is %+v", total)
	}
}
