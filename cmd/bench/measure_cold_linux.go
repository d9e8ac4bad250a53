package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	// linkDelay is that of each host's link; a round trip has it four times.
	linkDelay = 10 * time.Millisecond
	// The third host is the seed, or the one Map-Server, so no look-up in pull is local.
	third = far + 1
	// coldPlot only names addresses, since these hosts are on a LAN of their own.
	coldPlot plot = 0
)

// A coldSystem is a mapping system in which to time a first packet.
type coldSystem struct {
	name  string
	limit float64
	// section is for all three nodes, and thirdOnly continues it.
	section, thirdOnly string
	ready              func(xtr.Status) bool
}

func coldSystems() []coldSystem {
	server := coldPlot.outer(third)
	return []coldSystem{{
		name: "push", limit: 3.5, ready: holdsBothEnds,
		section: fmt.Sprintf("[push]\ngroup = %q\nseeds = [%q]\n", pushGroup, server),
	}, {
		name: "pull", limit: 5.5, ready: knowsItsServers,
		section:   fmt.Sprintf("[pull]\nsuffix = \"bench.example\"\nmodulus = 4\ndns-servers = [%q]\n", server),
		thirdOnly: fmt.Sprintf("servers = [%[1]q]\nreplicas = 1\ndns-listen = %[1]q\n", server),
	}}
}

func measureCold(b *bench) ([]*table, error) {
	lan, err := b.lab.AddLAN(underlayMTU)
	if err != nil {
		return nil, err
	}
	var hosts [third + 1]*lab.Host
	for side, name := range []string{"near", "far", "third"} {
		if hosts[side], err = b.lab.AddHost(name); err != nil {
			return nil, err
		}
		link, err := lan.AttachSlow(hosts[side], linkDelay, netip.PrefixFrom(coldPlot.outer(side), 24))
		if err != nil {
			return nil, err
		}
		defer link.Close()
	}
	results := b.newTable("A cold first packet and its reply", fmt.Sprintf("round trips of about %v", 4*linkDelay))
	var turns []func()
	for _, system := range coldSystems() {
		row := results.row(system.name)
		results.want(row, under, system.limit)
		turns = append(turns, func() { row.add(b.firstPing(hosts, system)) })
	}
	b.takeTurns(turns...)
	return []*table{results}, nil
}

// firstPing starts a new network, in which no packet has passed between any nodes' EIDs.
func (b *bench) firstPing(hosts [third + 1]*lab.Host, system coldSystem) (roundTrips float64, err error) {
	var nodes [third + 1]*lab.Node
	for side, host := range slices.Backward(hosts[:]) {
		config := fmt.Sprintf("key = %q\nrlocs = [%q]\neids = [%q]\noverlay = [%q]\n%s", b.key, coldPlot.outer(side), coldPlot.inner(side), coldPlot.overlay(), system.section)
		if side == third {
			config += system.thirdOnly
		}
		if nodes[side], err = b.startNode(host, b.program, config); err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, nodes[side].Stop()) }()
	}
	for _, node := range nodes[:third] {
		if err := b.await(node, "join", func(s xtr.Status) bool { return isRegistered(s) && system.ready(s) }); err != nil {
			return 0, err
		}
	}
	underlay, err := underlayRoundTrip(hosts[near], coldPlot.outer(far))
	if err != nil {
		return 0, err
	}
	first, err := hosts[near].Ping(coldPlot.inner(far), patience)
	return first.Seconds() / underlay.Seconds(), err
}

// underlayRoundTrip takes the least of a few, the first of which may wait for ARP.
func underlayRoundTrip(from *lab.Host, to netip.Addr) (time.Duration, error) {
	least := patience
	for range 4 {
		rtt, err := from.Ping(to, patience)
		if err != nil {
			return 0, err
		}
		least = min(least, rtt)
	}
	return least, nil
}

func isRegistered(s xtr.Status) bool {
	return len(s.Registrations) > 0 && !slices.ContainsFunc(s.Registrations, func(r decent.RegistrationStatus) bool { return r.State != decent.StateRegistered })
}

func holdsBothEnds(s xtr.Status) bool {
	holds := func(side int) bool {
		return slices.ContainsFunc(s.Mappings, func(m xtr.Mapping) bool { return m.EID == wire.HostEID(0, coldPlot.inner(side)) })
	}
	return holds(near) && holds(far)
}

func knowsItsServers(s xtr.Status) bool {
	return len(s.Pull.Indexes) == s.Pull.Modulus && !slices.ContainsFunc(s.Pull.Indexes, func(i pull.IndexStatus) bool { return len(i.Servers) == 0 })
}
