package decent

import (
	"context"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Step is one thing that happened during a look-up.
type Step struct {
	Server netip.Addr `json:"server"` // zero if this node did it alone
	// Action is what the server answered, or what went wrong. It is stable, for scripts.
	Action string   `json:"action"`
	Prefix wire.EID `json:"prefix"`
	// Addrs is where the step points: to further servers, or to the EID's RLOCs.
	Addrs []netip.Addr `json:"addresses,omitempty"`
	Name  string       `json:"name,omitempty"` // in DNS
	// Millis is the time from the start of the look-up.
	Millis float64 `json:"ms"`
}

type tracerKey struct{}

// WithTrace returns a context in which a look-up calls f with each step, one at a time.
func WithTrace(ctx context.Context, f func(Step)) context.Context {
	start := time.Now()
	return context.WithValue(ctx, tracerKey{}, func(step Step) {
		step.Millis = time.Since(start).Seconds() * 1000
		f(step)
	})
}

// Trace reports a step, if the context asks for that.
func Trace(ctx context.Context, step Step) {
	if f, tracing := ctx.Value(tracerKey{}).(func(Step)); tracing {
		f(step)
	}
}

// Step returns the step of having got this answer.
func (a Answer) Step() Step {
	step := Step{Server: a.Server, Action: "mapped", Prefix: a.Record.EID, Addrs: a.Record.RLOCs()}
	if a.Record.Negative() {
		step.Action = "not-mapped"
	}
	if a.Provisional() {
		step.Action += "-provisionally"
	}
	return step
}
