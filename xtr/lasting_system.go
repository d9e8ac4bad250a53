package xtr

import (
	"context"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A lastingSystem is the mapping system of whichever engine a node has. It repeats to a
// new one what programs have asked of the old.
type lastingSystem struct {
	node *Node

	mu            sync.Mutex
	registrations map[decent.Claim]store.Registration
	watchers      []func(wire.Record)
}

// settled returns the node's engine, after waiting for a reload that is replacing it.
func (n *Node) settled(ctx context.Context) *engine {
	if e := n.engine.Load(); e.retiring.Load() {
		select {
		case <-e.retired:
		case <-ctx.Done():
		}
	}
	return n.engine.Load()
}

func (s *lastingSystem) Register(reg store.Registration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.registrations == nil {
		s.registrations = map[decent.Claim]store.Registration{}
	}
	e := s.node.engine.Load()
	// A withdrawal that comes too late for this engine is kept for the next.
	if s.registrations[decent.ClaimOf(reg)] = reg; reg.Record.TTL == 0 && !e.retiring.Load() {
		delete(s.registrations, decent.ClaimOf(reg))
	}
	e.signing().Register(reg)
}

func (s *lastingSystem) Resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	for e := s.node.settled(ctx); ; {
		answer, err := e.system.Resolve(ctx, eid)
		asked := e
		if e = s.node.settled(ctx); e == asked {
			return answer, err
		}
	}
}

func (s *lastingSystem) Watch(f func(wire.Record)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watchers = append(s.watchers, f)
	s.node.engine.Load().system.Watch(f)
}

func (s *lastingSystem) Status() decent.SystemStatus { return s.node.engine.Load().system.Status() }

func (s *lastingSystem) Close(ctx context.Context) { s.node.engine.Load().system.Close(ctx) }

// switchTo makes an engine the node's.
func (s *lastingSystem) switchTo(next *engine) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.node.engine.Store(next)
	for _, f := range s.watchers {
		next.system.Watch(f)
	}
	for claim, reg := range s.registrations {
		if reg.Record.TTL == 0 { // only what has been registered can be withdrawn
			delete(s.registrations, claim)
			revived := reg
			revived.Record.TTL = 1
			next.signing().Register(revived)
		}
		next.signing().Register(reg)
	}
}
