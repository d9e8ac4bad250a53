// Package decent is the control plane of a LISP node (RFC 9301).
//
// An [Endpoint] owns the control port. A [Server] on it is the Map-Server and
// Map-Resolver, around one mapping store. A [System] decides which servers hold
// which mappings, and talks to them through a [Registrar] and a [Requester].
// Two systems are here, [Standalone] and [Provider]; those of RFC 9962 are in the
// packages pull and push. To run a whole node, use the package xtr.
package decent

import (
	"context"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// The timers of RFC 9301 §8.2.
const (
	// RegisterInterval is how often a registration is renewed.
	RegisterInterval = time.Minute
	// RegistrationTimeout is how long it lasts without that.
	RegistrationTimeout = 3 * time.Minute
)

// A System is a mapping system, as a tunnel router sees it.
type System interface {
	// Register keeps a mapping registered, in place of any with the same EID and
	// origin, until a TTL of 0 withdraws it. Of the owner, only Origin counts.
	// It does not block.
	Register(reg store.Registration)

	// Resolve looks an EID up. That it has no mapping is an answer, not an error.
	Resolve(ctx context.Context, eid wire.EID) (Answer, error)

	// Watch has f called when an earlier answer may have gone out of date, with
	// the record that changed. Its TTL is 0 if it is gone, or if its server has stopped
	// publishing it: either way, resolve it again. f must not block.
	Watch(f func(wire.Record))

	// Status reports on the registrations, and on what stands in their way.
	Status() SystemStatus

	// Close withdraws all registrations, and waits for the servers to confirm
	// that until ctx ends.
	Close(ctx context.Context)
}

// SystemStatus is a snapshot of a [System].
type SystemStatus struct {
	Registrations []RegistrationStatus
	Problems      []Problem
}

// A Problem is something that an operator should know about.
type Problem struct {
	Code    string `json:"code"` // stable, for scripts
	Message string `json:"message"`
	Fix     string `json:"fix"`
}

// A Claim identifies one of a node's registrations.
type Claim struct {
	EID    wire.EID
	Origin uint64 // 0 for the node's own
}

// ClaimOf returns what identifies reg among its owner's registrations.
func ClaimOf(reg store.Registration) Claim { return Claim{reg.Record.EID, reg.Owner.Origin} }

// Withdrawal returns the registration that withdraws reg.
func Withdrawal(reg store.Registration) store.Registration {
	reg.Record.TTL = 0
	return reg
}
