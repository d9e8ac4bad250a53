package pull

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
)

// placements keeps each registration at the servers of all its indexes.
type placements struct {
	system *System

	mu      sync.Mutex // taken before the directory's and the registrar's
	all     map[decent.Claim]*placement
	byIndex map[int]map[*placement]bool
	timers  map[*time.Timer]bool
}

type placement struct {
	reg     store.Registration
	indexes []int
	// servers is where it is registered, each with the time at which it is to
	// be withdrawn there; zero for a server that is still in DNS.
	servers map[netip.Addr]time.Time
}

func newPlacements(system *System) *placements {
	return &placements{system: system, all: map[decent.Claim]*placement{}, byIndex: map[int]map[*placement]bool{}, timers: map[*time.Timer]bool{}}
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
		p = &placement{indexes: ps.system.config.Scheme.Indexes(claim.EID), servers: map[netip.Addr]time.Time{}}
		ps.add(claim, p)
	}
	p.reg = reg
	ps.system.registrar.Put(reg, slices.Collect(maps.Keys(p.servers))...)
	if reg.Record.TTL == 0 {
		ps.remove(claim, p)
	} else {
		ps.place(p, 0)
	}
}

func (ps *placements) add(claim decent.Claim, p *placement) {
	ps.all[claim] = p
	for _, index := range p.indexes {
		if ps.byIndex[index] == nil {
			ps.byIndex[index] = map[*placement]bool{}
			ps.system.directory.hold(index, +1)
		}
		ps.byIndex[index][p] = true
	}
}

func (ps *placements) remove(claim decent.Claim, p *placement) {
	delete(ps.all, claim)
	for _, index := range p.indexes {
		if delete(ps.byIndex[index], p); len(ps.byIndex[index]) == 0 {
			delete(ps.byIndex, index)
			ps.system.directory.hold(index, -1)
		}
	}
}

// moved follows a change in DNS. New servers get the registrations at once. Old
// ones keep them for a grace period, in which others may still have the old records.
func (ps *placements) moved(index int, grace time.Duration) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.placeAll(index, grace)
	var timer *time.Timer
	timer = time.AfterFunc(grace, func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		if ps.timers[timer] {
			delete(ps.timers, timer)
			ps.placeAll(index, 0)
		}
	})
	ps.timers[timer] = true
}

func (ps *placements) placeAll(index int, grace time.Duration) {
	for p := range ps.byIndex[index] {
		ps.place(p, grace)
	}
}

func (ps *placements) place(p *placement, grace time.Duration) {
	wanted, now := ps.system.directory.servers(p.indexes), time.Now()
	for server := range wanted {
		if _, placed := p.servers[server]; !placed {
			ps.system.registrar.Put(p.reg, server)
		}
		p.servers[server] = time.Time{}
	}
	for server, until := range p.servers {
		if wanted[server] {
			continue
		}
		if until.IsZero() {
			until = now.Add(grace)
		}
		if p.servers[server] = until; !now.Before(until) {
			delete(p.servers, server)
			ps.system.registrar.Put(decent.Withdrawal(p.reg), server)
		}
	}
}

func (ps *placements) close() {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for timer := range ps.timers {
		timer.Stop()
	}
	clear(ps.timers)
}
