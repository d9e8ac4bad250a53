package main

import (
	"context"
	"errors"
	"os/exec"
	"strconv"
)

const (
	iperfProgram = "iperf3"
	smallPacket  = 64
)

// A load is one way to drive a tunnel with iperf3.
type load struct {
	title, unit string
	args        []string
	figure      func(iperfReport) float64
}

var (
	oneStream    = load{"One TCP stream", "Gbit/s", nil, iperfReport.gigabits}
	eightStreams = load{"Eight TCP streams", "Gbit/s", []string{"--parallel", "8"}, iperfReport.gigabits}
	duplex       = load{"A TCP stream each way", "Gbit/s together", []string{"--bidir"}, iperfReport.gigabits}
	smallPackets = load{
		"64-byte UDP packets delivered", "1,000/s", []string{"--udp", "--bitrate", "0", "--length", strconv.Itoa(smallPacket)},
		func(r iperfReport) float64 { return r.packets(smallPacket) / 1000 },
	}
)

func needIperf() error {
	_, err := exec.LookPath(iperfProgram)
	return err
}

// drive puts a load on a tunnel for one turn. The server is new each time, so that
// a turn that goes wrong does not spoil the next.
func (b *bench) drive(t *tunnel, l load) (float64, error) {
	to := t.inner(far).String()
	server, err := b.hosts[far].Start(exec.Command(iperfProgram, "--server", "--one-off", "--forceflush", "--interval", "0", "--bind", to))
	if err != nil {
		return 0, err
	}
	defer server.Kill()
	if err := b.awaitOutput(server, "listening"); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(b.ctx, b.turnLength()+patience)
	defer cancel()
	args := append([]string{"--client", to, "--json", "--interval", "0", "--time", strconv.Itoa(b.seconds)}, l.args...)
	output, runErr := b.hosts[near].Run(exec.CommandContext(ctx, iperfProgram, args...))
	report, err := parseIperf(output)
	if err != nil {
		return 0, errors.Join(err, runErr)
	}
	return l.figure(report), nil
}
