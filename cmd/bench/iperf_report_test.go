package main

import (
	"strings"
	"testing"
)

func TestAnIperfReportCountsOnlyWhatArrived(t *testing.T) {
	report, err := parseIperf(`warning: before the report
{"end": {
	"sum_sent": {"seconds": 2, "bytes": 64000, "bits_per_second": 9e9},
	"sum_received": {"seconds": 2.5, "bytes": 6400, "bits_per_second": 3e9},
	"sum_received_bidir_reverse": {"seconds": 2, "bits_per_second": 1.5e9}
}}
and after it`)
	if err != nil || report.gigabits() != 4.5 || report.packets(64) != 50 {
		t.Errorf("%v Gbit/s and %v packets a second; error: %v", report.gigabits(), report.packets(64), err)
	}
}

func TestAFailedIperfRunIsNoFigure(t *testing.T) {
	for output, want := range map[string]string{
		`{"end": {}, "error": "unable to connect"}`: "unable to connect",
		`{"end": {"sum": {"seconds": 2}}}`:          "too old",
		`{"end": {"sum_sent"`:                       "no report",
		"":                                          "no report",
	} {
		if _, err := parseIperf(output); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", output, err, want)
		}
	}
}
