package xtr

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/names"
)

// A Mapping is a record, in the form that commands print.
type Mapping struct {
	EID wire.EID `json:"eid"`
	// RLOCs is every address in the locators; empty if the EID is not mapped.
	RLOCs      []netip.Addr `json:"rlocs"`
	Locators   []Locator    `json:"locators"`
	TTLMinutes uint32       `json:"ttl_minutes"`
	Action     string       `json:"action,omitempty"` // only if it is not mapped
	// Owners is the members that have signed it, in a community.
	Owners []Identity `json:"owners,omitempty"`
}

// A Locator is one way to reach an EID.
type Locator struct {
	RLOCs      []netip.Addr `json:"rlocs"`
	Priority   uint8        `json:"priority"`
	Weight     uint8        `json:"weight"`
	Reachable  bool         `json:"reachable"`
	Replicated bool         `json:"replicated"` // a replication list: each entry gets a copy
	// For a node behind a NAT or a firewall: its data port as seen from outside, and its relays.
	Public netip.AddrPort `json:"public,omitzero"`
	Relays []netip.Addr   `json:"relays,omitempty"`
}

func newMapping(rec wire.Record) Mapping {
	m := Mapping{EID: rec.EID, RLOCs: orEmpty(rec.RLOCs()), Locators: []Locator{}, TTLMinutes: uint32(rec.TTL), Owners: ownersOf(rec)}
	if rec.Negative() {
		m.Action = rec.Action.String()
	}
	for _, l := range rec.Bare().Locators {
		if names.IsCard(l) {
			continue
		}
		_, replicated := wire.ReplicationList(l.Address)
		locator := Locator{RLOCs: orEmpty(wire.IPs(l.Address)), Priority: l.Priority, Weight: l.Weight, Reachable: l.Reachable, Replicated: replicated}
		if hidden := wire.HiddenIn(l.Address); len(hidden) == 1 && !replicated {
			if global, known := hidden[0].GlobalETR.(wire.IP); known {
				locator.Public = netip.AddrPortFrom(global.Addr, hidden[0].ETRPort)
			}
			locator.Relays = wire.IPs(wire.AFIList(hidden[0].RTRs))
		}
		m.Locators = append(m.Locators, locator)
	}
	return m
}

// A LookupResult is the answer to [Node.Lookup]. Its Mapping is the longest match,
// or the hole around the query.
type LookupResult struct {
	Query  wire.EID `json:"query"`
	Mapped bool     `json:"mapped"`
	Mapping
	MoreSpecific []Mapping  `json:"more_specific"`
	Server       netip.Addr `json:"server"`
	// Provisional says that all the servers that answered have just started.
	Provisional bool `json:"provisional"`
}

// A TraceResult is the answer to [Node.Trace].
type TraceResult struct {
	LookupResult
	Steps []decent.Step `json:"steps"`
	Error string        `json:"error,omitempty"`
}

func newLookupResult(query wire.EID, answer decent.Answer) LookupResult {
	result := LookupResult{
		Query: query, Mapped: !answer.Record.Negative(), Mapping: newMapping(answer.Record),
		MoreSpecific: []Mapping{}, Server: answer.Server, Provisional: answer.Provisional(),
	}
	for _, rec := range answer.MoreSpecific {
		result.MoreSpecific = append(result.MoreSpecific, newMapping(rec))
	}
	return result
}

// orEmpty makes JSON show a list with nothing in it as [], and not as null.
func orEmpty[T any](list []T) []T { return append([]T{}, list...) }
