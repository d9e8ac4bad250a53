// Package xtr runs a whole LISP-Decent node (RFC 9962): a tunnel router that is
// also a part of the mapping system. A [Config] goes in, and a running [Node]
// comes out. A [Client] talks to a node in another process.
package xtr

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/state"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// Options replace what a node takes from its host. The zero value uses the host.
type Options struct {
	// Log gets the node's messages; by default they are discarded.
	Log *slog.Logger
	// Network replaces the host's network. The node can then have no tunnel device.
	Network decent.Network
	// DNS replaces the configured DNS servers.
	DNS decent.DNS
	// Storage replaces the state directory. The node then has no admin socket.
	Storage decent.Storage
}

// A Node is a running node.
type Node struct {
	options  Options
	started  time.Time
	stateDir string
	state    *state.File // nil with Options.Storage

	devices   tunnel.Devices
	traffic   *traffic.Table
	system    lastingSystem
	listeners listeners

	engine atomic.Pointer[engine] // a reload may replace it

	changing sync.Mutex // held by a reload, and by Close
	config   Config     // the last that was applied
	closed   bool

	undo  []func() error // run in reverse
	close func() error
}

// Start validates the configuration and starts a node. If it fails, it leaves the
// host as it was, but for the state directory.
func Start(config Config, options Options) (*Node, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	n := &Node{options: options, started: time.Now(), traffic: traffic.NewTable(), stateDir: config.withDefaults().StateDir}
	n.close, n.system.node = sync.OnceValue(n.stop), n
	if options.Log == nil {
		n.options.Log = slog.New(slog.DiscardHandler)
	}
	for _, step := range []func() error{n.openState, func() error { return n.startEngine(config) }, n.startListeners, n.serveAdmin} {
		if err := step(); err != nil {
			_ = n.Close() // the first error says more
			return nil, err
		}
	}
	return n, nil
}

// Close withdraws the node's mappings, and removes its devices and routes.
func (n *Node) Close() error { return n.close() }

func (n *Node) stop() error {
	n.changing.Lock()
	n.closed = true
	n.changing.Unlock()
	return undoAll(n.undo)
}

func undoAll(steps []func() error) (err error) {
	for _, undo := range slices.Backward(steps) {
		err = errors.Join(err, undo())
	}
	return err
}

func (n *Node) openState() (err error) {
	if n.options.Storage != nil {
		return nil
	}
	if n.state, err = state.Open(n.stateDir); err == nil {
		n.options.Storage, n.undo = n.state, append(n.undo, n.state.Close)
	}
	return err
}

func (n *Node) startEngine(config Config) error {
	n.undo = append(n.undo, func() error { n.devices.Retain(nil); return nil })
	first, err := n.newEngine(config)
	if err == nil {
		err = first.start(nil)
	}
	if err == nil {
		n.config = first.given
		n.engine.Store(first)
		n.undo = append(n.undo, func() error { return n.engine.Load().stop() })
	}
	return err
}

func (n *Node) startListeners() error {
	n.undo = append(n.undo, func() error { return n.listen(new(Config)) })
	return n.listen(&n.config)
}

// Lookup asks the node's mapping system for an EID. It bypasses the map-cache.
func (n *Node) Lookup(ctx context.Context, eid wire.EID) (LookupResult, error) {
	answer, err := n.system.Resolve(ctx, eid.AsGroup())
	if err != nil {
		return LookupResult{}, fmt.Errorf("look up %v: %w", eid, err)
	}
	return newLookupResult(eid, answer), nil
}

// Trace is [Node.Lookup], with each step that it took. If it fails, that is in the result.
func (n *Node) Trace(ctx context.Context, eid wire.EID) TraceResult {
	trace := TraceResult{Steps: []decent.Step{}}
	result, err := n.Lookup(decent.WithTrace(ctx, func(step decent.Step) { trace.Steps = append(trace.Steps, step) }), eid)
	if trace.LookupResult = result; err != nil {
		trace.Query, trace.Error = eid, err.Error()
	}
	return trace
}

// System returns the node's mapping system, through which a program can register
// and resolve mappings of its own. It lasts through reloads, and the node closes it.
func (n *Node) System() decent.System { return &n.system }
