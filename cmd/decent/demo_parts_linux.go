package main

import (
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func showPull(s *stage) error {
	const client = "[pull]\nsuffix = \"map-server.example.org\"\nmodulus = 4\ndns-servers = [\"192.0.2.1\"]\n"
	const zoneMaker = client + "servers = [\"192.0.2.1\", \"192.0.2.2\", \"192.0.2.3\"]\ndns-listen = \"192.0.2.1\"\n"
	fmt.Fprintln(s.out, "PULL: three nodes, each in its own network namespace, and no other server.")
	var nodes []actor
	for i, system := range []string{zoneMaker, client, client} {
		node, err := s.start(byte(i+1), system)
		if err != nil {
			return err
		}
		nodes = append(nodes, node)
		fmt.Fprintf(s.out, "  node %s is up at %v, with the EIDs %s\n", node.Name, node.rloc, join(node.eids()))
	}
	fmt.Fprintln(s.out, "\nNode a serves the DNS zone. Each EID hashes to a name, and registers with that name's servers:")
	if err := showPlacement(s, nodes); err != nil {
		return err
	}
	asker, target := nodes[0], nodes[2].eid4
	result, err := asker.Lookup(s.ctx, wire.HostEID(0, target))
	if err != nil {
		return err
	}
	if !result.Mapped {
		return fmt.Errorf("the look-up of %v found nothing", target)
	}
	fmt.Fprintf(s.out, "\nA look-up:\n  %s asks for %v, and server %v answers: RLOC %s\n", asker.Name, target, result.Server, join(result.RLOCs))
	fmt.Fprintln(s.out, "\nThe first ping of each pair, with nothing cached:")
	return s.pingAll(nodes...)
}

func showPlacement(s *stage, nodes []actor) error {
	settings, err := pullSettings(nodes[0].File)
	if err != nil {
		return err
	}
	for _, node := range nodes {
		err := node.Await(s.ctx, "register", func(status xtr.Status) bool {
			confirmed := slices.DeleteFunc(status.Registrations, func(r decent.RegistrationStatus) bool { return r.State != decent.StateRegistered || !r.EID.IsHost() })
			return len(confirmed) == len(node.eids())*settings.Replicas
		})
		if err != nil {
			return err
		}
		for _, eid := range node.eids() {
			place := indexOf(settings, wire.HostEID(0, eid))
			fmt.Fprintf(s.out, "  %-18s -> index %d -> %s -> registered with %s\n", place.String, place.Index, place.Name, join(place.Servers))
		}
	}
	return nil
}

func showPush(s *stage) error {
	fmt.Fprintln(s.out, "PUSH: a new network. Its nodes share a key and a group, and know the address of one member.")
	var nodes []actor
	join := func(seed byte, members int) error {
		node, err := s.start(byte(len(nodes)+1), fmt.Sprintf("[push]\ngroup = \"233.252.1.1\"\nseeds = [\"192.0.2.%d\"]\n", seed))
		if err != nil {
			return err
		}
		nodes = append(nodes, node)
		// Of the earlier nodes, only the last few are alive.
		for _, member := range nodes[len(nodes)-members:] {
			if err := member.Await(s.ctx, "learn every mapping", holdsAll(nodes[len(nodes)-members:])); err != nil {
				return err
			}
		}
		if how := "joins through " + nodes[seed-1].Name; members == 1 {
			fmt.Fprintf(s.out, "  node %s is up at %v, as the seed\n", node.Name, node.rloc)
		} else {
			fmt.Fprintf(s.out, "  node %s %s; all %d members hold each other's mappings\n", node.Name, how, members)
		}
		return nil
	}
	for members := 1; members <= 3; members++ {
		if err := join(1, members); err != nil {
			return err
		}
	}
	nodes[0].Kill()
	fmt.Fprintf(s.out, "  the seed, node %s, is killed\n", nodes[0].Name)
	if err := join(3, 3); err != nil {
		return err
	}
	fmt.Fprintln(s.out, "\nWithout their seed, and with nothing cached:")
	return s.pingAll(nodes[1:]...)
}

func holdsAll(nodes []actor) func(xtr.Status) bool {
	return func(status xtr.Status) bool {
		return !slices.ContainsFunc(nodes, func(node actor) bool {
			return !slices.ContainsFunc(status.Mappings, func(m xtr.Mapping) bool { return m.EID == wire.HostEID(0, node.eid4) })
		})
	}
}
