package decent

import (
	"context"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Standalone is the mapping system that consists of one node's own server.
type Standalone struct{ server *Server }

// NewStandalone makes a server the whole mapping system.
func NewStandalone(server *Server) *Standalone {
	s := &Standalone{server}
	server.Serve(Role{System: s, Vouch: func(wire.EID) (int, bool) { return 0, true }})
	return s
}

// Register implements [System].
func (s *Standalone) Register(reg store.Registration) { s.server.Hold(reg) }

// Resolve implements [System].
func (s *Standalone) Resolve(ctx context.Context, eid wire.EID) (Answer, error) {
	return s.server.ResolveLocally(ctx, eid)
}

// Watch implements [System].
func (s *Standalone) Watch(f func(wire.Record)) { s.server.WatchStore(f) }

// Status implements [System].
func (*Standalone) Status() SystemStatus { return SystemStatus{} }

// Close implements [System]. The registrations end with the server.
func (*Standalone) Close(context.Context) {}

// WatchStore is [System.Watch] for a system whose look-ups are all local.
func (s *Server) WatchStore(f func(wire.Record)) {
	s.store.Watch(func(change store.Change) { f(s.current(change.Record.EID)) })
}
