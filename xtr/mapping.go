package xtr

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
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
}

func newMapping(rec wire.Record) Mapping {
	m := Mapping{EID: rec.EID, RLOCs: orEmpty(rec.RLOCs()), Locators: []Locator{}, TTLMinutes: uint32(rec.TTL), Owners: ownersOf(rec)}
	if rec.Negative() {
		m.Action = rec.Action.String()
	}
	for _, l := range rec.Bare().Locators {
		_, replicated := wire.ReplicationList(l.Address)
		m.Locators = append(m.Locators, Locator{orEmpty(wire.IPs(l.Address)), l.Priority, l.Weight, l.Reachable, replicated})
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
