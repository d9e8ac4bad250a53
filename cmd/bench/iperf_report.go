package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// An iperfReport is what matters of the output of `iperf3 --json`.
type iperfReport struct {
	Error string `json:"error"`
	End   struct {
		Sent     iperfSum `json:"sum_sent"`
		Received iperfSum `json:"sum_received"`
		Returned iperfSum `json:"sum_received_bidir_reverse"`
	} `json:"end"`
}

type iperfSum struct {
	Seconds       float64 `json:"seconds"`
	Bytes         float64 `json:"bytes"`
	BitsPerSecond float64 `json:"bits_per_second"`
}

func parseIperf(output string) (r iperfReport, err error) {
	// Warnings come before the report.
	if err := json.NewDecoder(strings.NewReader(output[max(strings.Index(output, "{"), 0):])).Decode(&r); err != nil {
		return r, fmt.Errorf("iperf3 printed no report: %.200q", output)
	}
	if r.Error != "" {
		return r, errors.New("iperf3: " + r.Error)
	}
	if r.End.Sent.Seconds == 0 || r.End.Received.Seconds == 0 {
		return r, errors.New("iperf3 gave no totals for sender and receiver; it may be too old")
	}
	return r, nil
}

// gigabits is what arrived in a second, in both directions together.
func (r iperfReport) gigabits() float64 {
	return (r.End.Received.BitsPerSecond + r.End.Returned.BitsPerSecond) / 1e9
}

// packets is how many datagrams of a size arrived in a second. It goes by the
// sender's time: the receiver's runs on if the flood drops the message to stop.
func (r iperfReport) packets(size int) float64 {
	return r.End.Received.Bytes / float64(size) / r.End.Sent.Seconds
}
