package names

import (
	"context"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxAddresses bounds those that are listed for one node.
const maxAddresses = 16

// Held is the directory of the nodes whose names are in a store.
type Held struct {
	registry Registry
	store    *store.Store

	mu    sync.Mutex
	nodes map[wire.XTRID]Node // some of which have only addresses so far
}

// NewHeld follows a store that is still empty.
func NewHeld(registry Registry, s *store.Store) *Held {
	h := &Held{registry: registry, store: s, nodes: map[wire.XTRID]Node{}}
	s.Watch(h.changed)
	return h
}

func isMembers(owner store.Owner) bool { return !owner.Outside && owner.Origin == 0 }

func (h *Held) changed(change store.Change) {
	eid, id := change.Record.EID, change.Owner.XTR
	isName, isOwn := eid.Instance() == 0 && IsLabel(eid.Name()), isAddress(eid) && !h.registry.Sharded
	if !isMembers(change.Owner) || !isName && !isOwn {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	n := h.nodes[id]
	switch named, hasCard := h.registry.read(change.Record); {
	case isOwn:
		n.Addresses = slices.DeleteFunc(slices.Clone(n.Addresses), func(other wire.EID) bool { return other == eid })
		if !change.Removed && len(n.Addresses) < maxAddresses {
			n.Addresses = append(n.Addresses, eid)
			slices.SortFunc(n.Addresses, wire.EID.Compare)
		}
	case hasCard && !change.Removed:
		if n.Name, n.RLOCs = named.Name, named.RLOCs; h.registry.Sharded {
			n.Addresses = named.Addresses
		}
	case n.Name == eid.Name():
		n.Name = ""
	}
	n.ID = id
	if h.nodes[id] = n; n.Name == "" && (len(n.Addresses) == 0 || h.registry.Sharded) {
		delete(h.nodes, id)
	}
}

// owner returns the node with the newest claim to an EID, among those that fit.
func (h *Held) owner(eid wire.EID, fits func(Node) bool) (Node, error) {
	claims := h.store.Registrations(eid)
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, claim := range claims {
		if n := h.nodes[claim.Owner.XTR]; isMembers(claim.Owner) && n.Name != "" && fits(n) {
			return n, nil
		}
	}
	return Node{}, ErrUnknown
}

// Find implements [Directory].
func (h *Held) Find(_ context.Context, name string) (Node, error) {
	return h.owner(wire.NameEID(0, name), func(n Node) bool { return n.Name == name })
}

// At implements [Directory].
func (h *Held) At(_ context.Context, address wire.EID) (Node, error) {
	return h.owner(address, func(Node) bool { return true })
}

// Known implements [Directory].
func (h *Held) Known([]wire.EID) (all []Node) {
	h.mu.Lock()
	for _, n := range h.nodes {
		if n.Name != "" {
			all = append(all, n)
		}
	}
	h.mu.Unlock()
	// A node that has lost its state is here under both identities for a while.
	return slices.DeleteFunc(all, func(n Node) bool {
		newest, err := h.Find(context.Background(), n.Name)
		return err == nil && newest.ID != n.ID && len(n.Addresses) > 0 && slices.Equal(newest.Addresses, n.Addresses)
	})
}
