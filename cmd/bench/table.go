package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"text/tabwriter"
)

// A table compares contenders in one unit.
type table struct {
	title, unit string
	rounds      int
	rows        []*series
	targets     []target
}

// A tally sums up the tables of a run.
type tally struct {
	verdicts [notJudged + 1]int
	failures int
}

// row returns the series of this name, new if need be.
func (t *table) row(name string) *series {
	if i := slices.IndexFunc(t.rows, func(s *series) bool { return s.name == name }); i >= 0 {
		return t.rows[i]
	}
	t.rows = append(t.rows, &series{name: name})
	return t.rows[len(t.rows)-1]
}

func (t *table) want(subject *series, r relation, limit float64, rivals ...*series) {
	t.targets = append(t.targets, target{subject, r, limit, rivals})
}

func (t *table) print(out io.Writer, total *tally) {
	fmt.Fprintf(out, "\n%s (%s)\n", t.title, t.unit)
	columns := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(columns, "  \tmedian\tleast\tmost\tspread\tfirst ÷ this")
	for _, s := range t.rows {
		if len(s.samples) == 0 {
			fmt.Fprintf(columns, "  %s\t-\t-\t-\t-\t-\n", s.name)
			continue
		}
		median, least, most := s.median(), slices.Min(s.samples), slices.Max(s.samples)
		fmt.Fprintf(columns, "  %s\t%s\t%s\t%s\t%s\t%s\n", s.name, figure(median), figure(least), figure(most),
			quotient("%.0f%%", 100*(most-least), median), quotient("%.2f", t.rows[0].median(), median))
	}
	_ = columns.Flush() // there is nowhere else to report to
	for _, s := range t.rows {
		for _, err := range s.failures {
			total.failures++
			fmt.Fprintf(out, "  a turn of %s failed: %v\n", s.name, err)
		}
	}
	for _, target := range t.targets {
		verdict, why := target.judge(t.rounds)
		total.verdicts[verdict]++
		fmt.Fprintf(out, "  %v: %s\n", verdict, why)
	}
}

// figure writes three significant digits, or all that stand before the point.
func figure(value float64) string {
	if value == 0 {
		return "0"
	}
	return strconv.FormatFloat(value, 'f', max(0, 2-int(math.Floor(math.Log10(math.Abs(value))))), 64)
}

func quotient(format string, a, b float64) string {
	if math.IsNaN(a) || b == 0 {
		return "-"
	}
	return fmt.Sprintf(format, a/b)
}
