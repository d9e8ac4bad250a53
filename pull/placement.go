package pull

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
)

// placements keeps each registration at the servers of all its indexes.
type placements struct {
	system *System

	mu      sync.Mutex // taken before the directory's and the registrar's
	layout  *layout
	all     map[decent.Claim]*placement
	byIndex map[int]map[*placement]bool
}

type placement struct {
	reg     store.Registration
	indexes []int
	servers map[netip.Addr]bool // where it is registered
}

func newPlacements(system *System) *placements {
	return &placements{system: system, layout: new(layout), all: map[decent.Claim]*placement{}, byIndex: map[int]map[*placement]bool{}}
}

func (ps *placements) put(reg store.Registration) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	claim := decent.ClaimOf(reg)
	p := ps.all[claim]
	if p == nil {
		if reg.Record.TTL == 0 {
			return
		}
		p = new(placement)
		ps.all[claim] = p
		ps.file(p, ps.layout.indexes(claim.EID))
	}
	p.reg = reg
	ps.system.registrar.Put(reg, slices.Collect(maps.Keys(p.servers))...)
	if reg.Record.TTL == 0 {
		delete(ps.all, claim)
		ps.file(p, nil)
	} else {
		ps.place(p)
	}
}

// file gives a placement these sorted indexes, in place of those that it has.
func (ps *placements) file(p *placement, indexes []int) {
	for _, index := range indexes {
		if ps.byIndex[index] == nil {
			ps.byIndex[index] = map[*placement]bool{}
			ps.system.directory.hold(index, +1)
		}
		ps.byIndex[index][p] = true
	}
	for _, index := range p.indexes {
		if _, kept := slices.BinarySearch(indexes, index); kept {
			continue
		}
		if delete(ps.byIndex[index], p); len(ps.byIndex[index]) == 0 {
			delete(ps.byIndex, index)
			ps.system.directory.hold(index, -1)
		}
	}
	p.indexes = indexes
}

// reshape moves every registration to where a new layout wants it.
func (ps *placements) reshape(l *layout) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.layout = l
	for claim, p := range ps.all {
		ps.file(p, l.indexes(claim.EID))
		ps.place(p)
	}
}

// moved follows a change to the servers of one index.
func (ps *placements) moved(index int) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for p := range ps.byIndex[index] {
		ps.place(p)
	}
}

// placeAll follows a change to the servers of any.
func (ps *placements) placeAll() {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.all {
		ps.place(p)
	}
}

func (ps *placements) place(p *placement) {
	wanted := ps.system.directory.holders(p.indexes)
	for server := range wanted {
		if !p.servers[server] {
			ps.system.registrar.Put(p.reg, server)
		}
	}
	for server := range p.servers {
		if !wanted[server] {
			ps.system.registrar.Put(decent.Withdrawal(p.reg), server)
		}
	}
	p.servers = wanted
}
