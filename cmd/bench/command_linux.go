package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// A measure is one thing that the user can ask for by name.
type measure struct {
	name, about string
	run         func(*bench) ([]*table, error)
	onRequest   bool // too slow for the default run
}

// measures is in the order of a run.
var measures = []measure{
	{name: "stream", about: "one TCP stream, encrypted and not", run: measureStream},
	{name: "streams", about: "eight TCP streams", run: measureStreams},
	{name: "duplex", about: "a TCP stream in each direction", run: measureDuplex},
	{name: "small-packets", about: "64-byte UDP packets", run: measureSmallPackets},
	{name: "round-trip", about: "pings, idle and beside a TCP stream", run: measureRoundTrip},
	{name: "memory", about: "peak resident memory during the above", run: measureMemory},
	{name: "allocations", about: "heap allocations per forwarded packet", run: measureAllocations},
	{name: "map-cache", about: "one TCP stream with 100,000 map-cache entries", run: measureMapCache},
	{name: "lookups", about: "look-ups and memory with 1,000,000 mappings", run: measureLookups},
	{name: "cold", about: "the first packet, over links with delay", run: measureCold},
	{name: "churn", about: "look-ups while mappings arrive and expire", run: measureChurn, onRequest: true},
	{name: "crowd", about: "100 processes that start at once", run: measureCrowd, onRequest: true},
	{name: "scale", about: "thousands of simulated nodes", run: measureScale, onRequest: true},
	{name: "flood", about: "memory and look-ups under junk from a stranger", run: measureFlood, onRequest: true},
}

type options struct {
	rounds, seconds      int
	pushNodes, pullNodes int
	program, profiles    string
}

func execute(ctx context.Context) error {
	var o options
	root := &cobra.Command{
		Use:           "bench [MEASURE]...",
		Short:         "Measure decent beside kernel VXLAN, wireguard-go and Nebula",
		Long:          describeMeasures(),
		Args:          cobra.ArbitraryArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, names []string) error {
			chosen, err := choose(names)
			if err != nil {
				return err
			}
			if o.rounds < 1 || o.seconds < 1 {
				return errors.New("--rounds and --seconds must be 1 or more")
			}
			return run(cmd.Context(), cmd.OutOrStdout(), o, chosen)
		},
	}
	flags := root.Flags()
	flags.IntVar(&o.rounds, "rounds", 5, "turns that each contender gets")
	flags.IntVar(&o.seconds, "seconds", 2, "length of a turn")
	flags.StringVar(&o.program, "decent", "", "the `program` to measure (default: built from this module)")
	flags.StringVar(&o.profiles, "profile", "", "write each node's CPU and allocation profiles to this `folder`")
	flags.IntVar(&o.pushNodes, "push-nodes", 1000, "the size of the larger push network in scale")
	flags.IntVar(&o.pullNodes, "pull-nodes", 10_000, "the size of the larger pull network in scale")
	root.MarkFlagsMutuallyExclusive("decent", "profile")
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(newNodeCommand(), newReflectorCommand(), newSimulationCommand())
	return root.ExecuteContext(ctx)
}

func describeMeasures() string {
	var text strings.Builder
	text.WriteString("Measure decent beside kernel VXLAN, wireguard-go and Nebula. It needs root.\n\nMeasures:")
	for _, m := range measures {
		if fmt.Fprintf(&text, "\n  %-14s %s", m.name, m.about); m.onRequest {
			text.WriteString(" (only if named)")
		}
	}
	return text.String()
}

func choose(names []string) ([]measure, error) {
	for _, name := range names {
		if !slices.ContainsFunc(measures, func(m measure) bool { return m.name == name }) {
			return nil, fmt.Errorf("%q is not a measure; --help lists them", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(measures), func(m measure) bool {
		return !slices.Contains(names, m.name) && (len(names) > 0 || m.onRequest)
	}), nil
}
