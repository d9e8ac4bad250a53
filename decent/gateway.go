package decent

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is what a member does for its sites: it carries their mappings into the
// system, and as their gateway it steers their traffic through itself, since no
// other member has their keys or takes their cleartext.

// carry passes an outside router's registration into the mapping system, as one
// of this node's own.
func (s *Server) carry(change store.Change) {
	if !change.Owner.Outside {
		return
	}
	reg := change.Registration
	sum := sha256.Sum256(fmt.Appendf(nil, "%v %d %s", reg.Owner.XTR, reg.Owner.Origin, reg.Owner.Site))
	reg.Owner, reg.Nonce = store.Owner{Origin: binary.BigEndian.Uint64(sum[:]) | 1}, 0
	if !s.isMember() { // a provider sees one owner, so it gets what they add up to
		mapping, found := s.store.Get(reg.Record.EID)
		if reg.Owner.Origin, change.Removed = 1, !found; found {
			reg.Record, reg.Proxy = mapping.Record, mapping.Proxy
		}
	}
	if s.config.Gateway && change.Owner.Site != "" && reg.Record.EID.Kind() == wire.KindIP {
		reg.Record, reg.Proxy = s.throughHere(reg.Record), true
	}
	if change.Removed {
		reg = Withdrawal(reg)
	}
	s.role.System.Register(s.Sign(reg))
}

// throughHere puts this node on the explicit path to each of a site's locators.
func (s *Server) throughHere(rec wire.Record) wire.Record {
	var locators []wire.Locator
	for _, l := range rec.Locators {
		for _, site := range wire.IPs(l.Address) {
			for _, own := range s.endpoint.config.RLOCs {
				l.Address = wire.ExplicitPath{{Probe: true, Address: wire.IP{Addr: own}}, {Probe: true, Strict: true, Address: wire.IP{Addr: site}}}
				locators = append(locators, l)
			}
		}
	}
	wire.SortLocators(locators)
	rec.Locators = locators
	return rec
}

// SiteAt returns the site whose router has registered with this RLOC, or nil.
func (s *Server) SiteAt(rloc netip.Addr) *Site { return s.registrants.outsider(rloc).site }

// shownTo returns a record as an asker should see it.
func (s *Server) shownTo(a asker, rec wire.Record) wire.Record {
	if a.member {
		return rec
	}
	rec = rec.Bare()
	if !s.config.Gateway || rec.EID.Kind() != wire.KindIP || len(rec.RLOCs()) == 0 {
		return rec
	}
	hops := rec.Hops()
	switch target := s.SiteAt(hops[len(hops)-1]); {
	case a.site == nil && target != nil && !slices.ContainsFunc(hops, s.endpoint.IsLocal):
		return s.throughHere(rec)
	case a.site == nil:
		return rec
	case target == a.site || target != nil && target.Legacy && a.site.Legacy:
		return rec.Direct()
	}
	// The real locators stay, unusable, so that the site knows packets from them.
	rec.Locators = nil
	for _, addr := range slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(hops, s.endpoint.config.RLOCs)), netip.Addr.Compare)) {
		l := wire.Locator{Priority: wire.Unusable, MulticastPriority: wire.Unusable, Reachable: true, Address: wire.IP{Addr: addr}}
		if s.endpoint.IsLocal(addr) {
			l.Priority, l.Weight = s.endpoint.Preference(addr).Priority, s.endpoint.Preference(addr).Weight
		}
		rec.Locators = append(rec.Locators, l)
	}
	return rec
}
