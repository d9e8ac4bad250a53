package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	simulatedServers = 10
	simulatedModulus = 60
	simulatedSuffix  = "bench.example"
	simulatedDelay   = 5 * time.Millisecond
	joiningTime      = 10 * time.Second
	clientRole       = "client"
)

// A simulation is whole nodes on the in-memory network, all started in one instant.
type simulation struct {
	system xtr.SystemKind
	nodes  int
}

func (s simulation) String() string { return fmt.Sprintf("%s of %d", s.system, s.nodes) }

type outcome struct {
	Converged    time.Duration
	BytesPerNode float64
	Roles        []role
}

// A role has the mean traffic of the nodes that play it.
type role struct {
	Name          string
	Joining, Idle traffic
}

type traffic struct{ Packets, Bytes float64 }

func newSimulationCommand() *cobra.Command {
	return &cobra.Command{
		Use: "simulate SYSTEM NODES", Hidden: true, Args: cobra.ExactArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			nodes, err := strconv.Atoi(args[1])
			if err == nil {
				simulation{xtr.SystemKind(args[0]), nodes}.printAndExit()
			}
			return err
		},
	}
}

// printAndExit poses as a test, since only one of those can have simulated time.
func (s simulation) printAndExit() {
	all := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(all, []testing.InternalTest{{Name: "simulation", F: func(t *testing.T) {
		synctest.Test(t, func(*testing.T) {
			o, err := s.run()
			if err == nil {
				err = json.NewEncoder(os.Stdout).Encode(o)
			}
			if err != nil {
				fmt.Fprintln(os.Stderr, err)
				os.Exit(1)
			}
			os.Exit(0) // a million farewells would show nothing more
		})
	}}}, nil, nil)
}

func (s simulation) run() (o outcome, err error) {
	network, before, start := decenttest.NewNetwork(1), liveBytes(), time.Now()
	network.SetFaults(decenttest.Faults{Delay: simulatedDelay})
	joining := countTraffic(network)
	nodes, err := s.start(network)
	if err != nil {
		return o, err
	}
	converged := make(chan error, 1)
	go func() {
		err := s.awaitConvergence(nodes)
		o.Converged = time.Since(start)
		converged <- err
	}()
	time.Sleep(joiningTime)
	network.SetTap(nil)
	if err := <-converged; err != nil {
		return o, err
	}
	idle := countTraffic(network)
	time.Sleep(time.Minute)
	network.SetTap(nil)
	o.BytesPerNode = (liveBytes() - before) / float64(s.nodes)

	addRole := func(name string, first, end int) {
		o.Roles = append(o.Roles, role{name, joining.mean(first, end), idle.mean(first, end)})
	}
	if s.system == xtr.SystemPush {
		addRole("member", 1, s.nodes)
		addRole("seed", 0, 1)
	} else {
		addRole(clientRole, simulatedServers, s.nodes)
		addRole("server", 0, simulatedServers)
	}
	return o, eachFindsTheNext(nodes)
}

func (s simulation) start(network *decenttest.Network) ([]*xtr.Node, error) {
	config := xtr.Config{
		Key: trust.NewKey("it never leaves this process"), Overlay: []wire.EID{wire.PrefixEID(0, fleetEIDs)},
		Tunnel: xtr.TunnelConfig{Device: xtr.NoDevice},
	}
	dns := new(decenttest.DNS)
	if s.system == xtr.SystemPush {
		group, seed := push.Target{Addr: netip.MustParseAddr(pushGroup)}, push.Target{Addr: fleetRLOC(0)}
		config.Push = &xtr.PushConfig{GroupConfig: xtr.GroupConfig{Group: group, Seeds: []push.Target{seed}}}
	} else {
		config.Pull = &xtr.PullConfig{Suffix: simulatedSuffix, Modulus: simulatedModulus}
		for index := range simulatedModulus {
			dns.Set(hashring.Name(index, simulatedSuffix), fleetRLOC(index%simulatedServers), fleetRLOC((index+1)%simulatedServers))
		}
	}
	nodes := make([]*xtr.Node, s.nodes)
	for n := range nodes {
		var err error
		config.Name, config.RLOCs, config.EIDs = fmt.Sprint("n", n), []netip.Addr{fleetRLOC(n)}, []wire.EID{fleetEID(n)}
		if nodes[n], err = xtr.Start(config, xtr.Options{Network: network, DNS: dns, Storage: new(decenttest.Disk)}); err != nil {
			return nil, err
		}
	}
	return nodes, nil
}

// awaitConvergence sends nothing, so that the traffic is the nodes' own.
func (s simulation) awaitConvergence(nodes []*xtr.Node) error {
	end := time.Now().Add(crowdPatience)
	for n, node := range nodes {
		for status := node.Status(); !isRegistered(status) || status.Push != nil && status.MappingCount != 2*s.nodes+1; status = node.Status() {
			if time.Now().After(end) {
				return fmt.Errorf("node %d has not converged after %v", n, crowdPatience)
			}
			time.Sleep(2 * simulatedDelay)
		}
	}
	return nil
}

func eachFindsTheNext(nodes []*xtr.Node) error {
	failures := make([]error, len(nodes))
	var all sync.WaitGroup
	for n, node := range nodes {
		all.Go(func() { failures[n] = findsNode(context.Background(), node.Lookup, (n+1)%len(nodes)) })
		time.Sleep(100 * time.Microsecond)
	}
	all.Wait()
	failures = slices.DeleteFunc(failures, func(err error) bool { return err == nil })
	return errors.Join(failures[:min(len(failures), 3)]...)
}

// A meter has what each address has sent.
type meter map[netip.Addr]traffic

func countTraffic(network *decenttest.Network) meter {
	m := meter{}
	network.SetTap(func(p decenttest.Packet) {
		sent := m[p.From.Addr()]
		m[p.From.Addr()] = traffic{sent.Packets + 1, sent.Bytes + float64(p.Size())}
	})
	return m
}

func (m meter) mean(first, end int) (mean traffic) {
	for n := first; n < end; n++ {
		mean.Packets += m[fleetRLOC(n)].Packets / float64(end-first)
		mean.Bytes += m[fleetRLOC(n)].Bytes / float64(end-first)
	}
	return mean
}

func liveBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc + stats.StackInuse)
}
