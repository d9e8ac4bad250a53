package decent

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
)

// This file lets a node stop one endpoint and start another, with other settings, while
// the rest of the network sees no mapping go.

// Spare has the systems on this endpoint leave some registrations in place when they
// close, for a successor to renew.
func (e *Endpoint) Spare(spared func(Claim) bool) { e.spared.Store(&spared) }

func (e *Endpoint) spares(claim Claim) bool {
	spared := e.spared.Load()
	return spared != nil && (*spared)(claim)
}

// Inherit goes on with the withdrawals that a closed endpoint of the same node, in the same
// network, did not get confirmed, and learns where it left the registrations that it spared.
// Call it once this one has its systems.
func (e *Endpoint) Inherit(old *Endpoint) {
	for _, r := range e.registrars {
		for _, before := range old.registrars {
			if r.credentials.sameRole(before.credentials) {
				r.inherit(before)
			}
		}
	}
}

// sameRole tells a node's registrars apart: it may have one for a core beside its own.
func (c credentials) sameRole(other credentials) bool {
	if c.server == nil || other.server == nil {
		return c.server == other.server
	}
	return c.server.config.Core == other.server.config.Core
}

// A withdrawal is one that a server has yet to confirm.
type withdrawal struct {
	server netip.Addr
	item
}

// noteUnconfirmed keeps a closing link's withdrawals for a successor.
func (r *Registrar) noteUnconfirmed(l *link) {
	for _, it := range l.items {
		if it.reg.Record.TTL == 0 && !l.server.IsMulticast() {
			r.unconfirmed = append(r.unconfirmed, withdrawal{l.server, item{reg: it.reg, added: it.added, state: StatePending}})
		}
	}
}

func (r *Registrar) inherit(closed *Registrar) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for claim, byServer := range closed.leftovers {
		r.leftovers[claim] = maps.Clone(byServer)
	}
	for _, w := range closed.unconfirmed {
		r.resume(w)
	}
}

// resume sends a withdrawal to a server with which this registrar has nothing newer to settle.
func (r *Registrar) resume(w withdrawal) {
	if !r.canReach(w.server) {
		return
	}
	if l, claim := r.linkTo(w.server), ClaimOf(*w.reg); l.items[claim] == nil {
		l.items[claim] = &w.item
		l.enqueue(&w.item)
	}
}

// A leftover is a registration that was spared at a server. A successor may never renew
// it there, as when DNS has yet to name that server, but must withdraw it there too.
type leftover struct {
	reg   *store.Registration
	since time.Time
}

// leaveSpared takes from a closing link what is to stay with its server.
func (r *Registrar) leaveSpared(l *link) {
	for claim, it := range l.items {
		if it.reg.Record.TTL == 0 || !r.endpoint.spares(claim) {
			continue
		}
		delete(l.items, claim)
		if l.server.IsMulticast() {
			continue
		}
		if r.leftovers[claim] == nil {
			r.leftovers[claim] = map[netip.Addr]leftover{}
		}
		r.leftovers[claim][l.server] = leftover{it.reg, time.Now()}
	}
}

func (r *Registrar) withdrawLeftovers(claim Claim) {
	for server, left := range r.leftovers[claim] {
		r.resume(withdrawal{server, item{reg: new(Withdrawal(*left.reg)), added: time.Now(), state: StatePending}})
	}
	delete(r.leftovers, claim)
}

// pruneLeftovers forgets those that have expired, or that this registrar has taken over.
func (r *Registrar) pruneLeftovers() {
	for claim, byServer := range r.leftovers {
		maps.DeleteFunc(byServer, func(server netip.Addr, left leftover) bool {
			l := r.links[server]
			return time.Since(left.since) > RegistrationTimeout || l != nil && l.items[claim] != nil
		})
		if len(byServer) == 0 {
			delete(r.leftovers, claim)
		}
	}
}

// Inherit takes over what was registered with a server that has closed, as far as this
// one would have accepted it. Sites must have the same name and key. Whether the members are
// the same is for the caller to say. Call it before the endpoint starts.
func (s *Server) Inherit(old *Server, members bool) {
	sites := map[string]*Site{}
	for i, site := range s.config.Sites {
		if slices.ContainsFunc(old.config.Sites, site.Succeeds) {
			sites[site.Name] = &s.config.Sites[i]
		}
	}
	s.registrants.inherit(old.registrants, sites)
	for reg, left := range old.store.Remaining() {
		site := sites[reg.Owner.Site]
		others := members && reg.Owner.Site == "" && reg.Owner.XTR != old.endpoint.id
		if (site != nil || others) && s.mayRegister(site, reg.Record) {
			if !reg.Owner.Outside {
				s.endpoint.learn(reg.Record)
			}
			_ = s.store.PutWithin(reg, left, s.config.MaxMappings) // the rest is refused, and counted, when it is renewed
		}
	}
}

// Succeeds reports whether a site is the same router as one in an earlier configuration.
func (s Site) Succeeds(old Site) bool {
	return s.Name == old.Name && s.Key.Equal(old.Key) && (s.Legacy || !old.Legacy)
}

// inherit keeps the sites' routers known, since nothing makes them register out of turn.
func (r *registrants) inherit(old *registrants, sites map[string]*Site) {
	r.mu.Lock()
	defer r.mu.Unlock()
	heirs := map[*registrant]*registrant{}
	for name, site := range sites {
		for id, known := range old.known[name] {
			heir := *known
			heir.signer.site = site
			r.add(registrantID{name, id}, &heir)
			heirs[known] = &heir
		}
	}
	for addr, known := range old.outsiders {
		if heirs[known] != nil {
			r.outsiders[addr] = heirs[known]
		}
	}
}
