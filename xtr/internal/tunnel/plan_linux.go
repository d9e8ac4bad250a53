package tunnel

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// An underlay turns the RLOCs of a mapping into paths and keys, for the map-caches.
type underlay struct{ *Tunnel }

func (u underlay) IsLocal(addr netip.Addr) bool { return u.config.Endpoint.IsLocal(addr) }

func (u underlay) Plan(block wire.EID, rec wire.Record) (wire.Record, mapcache.Hops) {
	policy, proofs := u.config.Policy, trust.ProofsIn(rec)
	// What a member has signed as its own is not a site's, whatever a [[site]] covers.
	ofSite := policy.IsSite(block) && !slices.ContainsFunc(proofs, func(p trust.Proof) bool { return !p.Carried })
	ends := rec.Direct().RLOCs()
	var hops mapcache.Hops
	for _, addr := range rec.Hops() {
		last := slices.Contains(ends, addr)
		hop := u.hopAt(block, addr, last && ofSite)
		if hop.Transit = !last; hop.Domain.Community() == nil {
			hops = append(hops, hop)
			continue
		}
		// Two owners may name one RLOC, and either may then send.
		count := len(hops)
		for _, p := range proofs {
			if slices.Contains(p.Record.Hops(), addr) && (p.Carried || last) {
				hop.ID = p.Owner
				hops = append(hops, hop)
			}
		}
		if len(hops) == count {
			hops = append(hops, hop)
		}
	}
	if rec = rec.Bare(); ofSite {
		rec = rec.Direct()
	}
	return rec, hops
}

func (t *Tunnel) hopAt(eid wire.EID, addr netip.Addr, ofSite bool) mapcache.Hop {
	domain, isClear := t.config.Policy.At(eid, addr, ofSite)
	return mapcache.Hop{Peer: session.Peer{Domain: domain, Addr: addr}, Clear: isClear}
}

func (t *Tunnel) hopsAt(addrs []netip.Addr) (hops mapcache.Hops) {
	for _, addr := range addrs {
		hops = append(hops, t.hopAt(wire.EID{}, addr, false))
	}
	return hops
}

func (u underlay) To(hop mapcache.Hop, eid wire.EID) (ways []mapcache.Way) {
	var channel *session.Channel
	for _, path := range u.paths.To(hop.Addr, paths.Far{EID: eid, Domain: hop.Domain, Encrypted: !hop.Clear}) {
		if channel == nil && !hop.Clear {
			channel = u.sessions.Channel(hop.Peer, eid)
		}
		ways = append(ways, mapcache.Way{Path: path, Channel: channel})
	}
	return ways
}
