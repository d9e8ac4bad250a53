package decent

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxLifetime caps what a registrant can ask for with the T bit.
const maxLifetime = 7 * 24 * time.Hour

// fewSites is how many keys are tried on a message that names none of its site's EIDs.
const fewSites = 8

// handleRegister is the Map-Server's side of RFC 9301 §5.6 and §8.2.
func (s *Server) handleRegister(p packet, m *wire.MapRegister) bool {
	who, genuine := s.authenticate(p, m)
	if !genuine {
		return false
	}
	from := p.From.Addr()
	s.endpoint.strangers.forget(from)
	// §5 answers to the source port and §8.2 to 4342; only the first passes a NAT.
	notify := func(records ...wire.Record) {
		s.endpoint.notify(who, wire.MapNotify{Nonce: m.Nonce, Records: records}, p.route())
	}
	records, found := splitNotes(m.Records)
	run, to := found.from()
	member := who.site == nil && claimsMembership(m.Sender.Site)
	switch own := s.membership.Load(); {
	case member && m.Sender.Site != own.siteID:
		s.foreigners.add(from, own.String())
		s.endpoint.drop(dropOtherSystem, p.From)
		notify(noteSystem.record([]byte(own.String())))
		return true
	case to != 0 && !s.endpoint.isAddressee(to):
		s.endpoint.drop(dropReplay, p.From)
		return true
	case member && run != 0 && s.refuseTwin(p, m, who, found):
		return true
	}

	renews := member && found.has(noteRenew)
	a := s.registrants.admit(who, m, found, p, slices.ContainsFunc(records, func(rec wire.Record) bool { return rec.TTL == 0 }))
	if a.full {
		s.endpoint.drop(dropTooManyRegistrants, p.From)
		return true
	}
	if a.verdict == trust.Stale && a.notes != nil {
		// One of our own nodes meets the demand at once, and is forgotten below.
		if !member {
			s.unlisted.add(from, "")
		}
		// A sender that is stopping may not repeat a withdrawal that was overtaken. The
		// store refuses one that is older than the registration.
		s.apply(p, m, ownerOf(who, m, found, member, from), who, slices.DeleteFunc(records, func(rec wire.Record) bool { return rec.TTL != 0 }))
		notify(a.notes...)
		return true
	}
	if a.verdict != trust.Fresh {
		if s.endpoint.drop(dropReplay, p.From); a.verdict == trust.Stale {
			return true
		}
	}
	s.unlisted.forget(from)

	owner := ownerOf(who, m, found, member, from)
	if renews {
		records = s.renew(records, owner, m.Nonce, a.verdict == trust.Fresh)
	} else if records = s.allowed(who, records, p); a.verdict == trust.Fresh {
		records = s.apply(p, m, owner, who, records)
	}
	// What is missing from the Map-Notify was refused. Only our own nodes would
	// understand an empty one.
	if m.WantNotify && (len(records) > 0 || who.site == nil) {
		notify(append(bare(records), a.notes...)...)
	}
	if member && a.verdict == trust.Fresh {
		s.heardFrom(m.Sender.XTR, incarnation{run, p.route()}, a.displaced, found.has(noteHello))
	}
	return true
}

func (s *Server) heardFrom(id wire.XTRID, current, displaced incarnation, hello bool) {
	s.foreigners.forget(current.way.addr.Addr())
	s.endpoint.meet(s.config.Domain, current.way.addr.Addr())
	if displaced.run != 0 {
		s.askForTwin(id, displaced, current)
	}
	if s.role.Heard != nil {
		s.role.Heard(id, current.way.addr.Addr(), hello)
	}
}

// authenticate finds the key that fits a Map-Register.
func (s *Server) authenticate(p packet, m *wire.MapRegister) (signer, bool) {
	// A site may have been given the members' key, so the order matters.
	if m.Sender == nil || !claimsMembership(m.Sender.Site) {
		for _, site := range s.sitesFor(m.Records) {
			scheme, ok := site.Key.Verify(p.raw, m.Auth, m.Sender)
			if ok && (site.Legacy || scheme.Algorithm() != wire.AlgorithmSHA1) {
				return signer{site: site, key: site.Key.WithID(m.Auth.KeyID), scheme: scheme}, true
			}
		}
	}
	who, ok := verifyIn(s.config.Domain, p, m.Auth, m.Sender)
	ok = ok && m.Sender != nil && (who.scheme.IsStandard() || who.scheme == s.config.Scheme)
	// In a community, a node can speak only under the xTR-ID that its key gives.
	return who, ok && (s.config.Domain.Community() == nil || m.Sender.XTR == p.Sender.ID && claimsMembership(m.Sender.Site))
}

// sitesFor returns the sites that may register any of these records. If there
// are none it returns a few others, so that a small server can tell a wrong EID
// from a wrong key without a large one trying every key on junk.
func (s *Server) sitesFor(records []wire.Record) []*Site {
	var candidates []*Site
	for _, rec := range records {
		for _, sites := range s.space.Covering(rec.EID) {
			for _, site := range sites {
				if !slices.Contains(candidates, site) {
					candidates = append(candidates, site)
				}
			}
		}
	}
	for i := range s.config.Sites {
		if site := &s.config.Sites[i]; (i < fewSites || site.Registrar) && !slices.Contains(candidates, site) {
			candidates = append(candidates, site)
		}
	}
	return candidates
}

// allowed returns the records that their signer may register, as they are to be stored.
func (s *Server) allowed(who signer, records []wire.Record, p packet) []wire.Record {
	allowed := make([]wire.Record, 0, len(records))
	for _, rec := range records {
		// A member passes records on, and a Map-Register cannot be split.
		if !s.mayRegister(who.site, rec) || s.isMember() && rec.Size() > recordRoom {
			s.refused.add(p.From.Addr(), rec.EID.String())
			s.endpoint.drop(dropForbiddenEID, p.From)
			continue
		}
		var err error
		if who.domain.Community() != nil {
			rec, err = s.granted(rec, p.Sender.Member)
		} else {
			rec = rec.Bare()
		}
		if err != nil {
			s.ungranted.add(p.From.Addr(), fmt.Sprintf("%q and tries to register %v", p.Sender.Member.Name, rec.EID))
			s.endpoint.drop(dropUngranted, p.From)
			continue
		}
		allowed = append(allowed, rec)
	}
	return allowed
}

func (s *Server) mayRegister(site *Site, rec wire.Record) bool {
	eid := rec.EID
	if community := s.config.Domain.Community(); community != nil && site != nil && trust.IsHashEID(eid) {
		return site.Registrar && (rec.TTL == 0 || trust.IsHashRecord(rec, community.CryptoPrefix()))
	}
	if eid.Kind() == wire.KindNone || eid.Instance() == wire.ControlInstance {
		return false
	}
	if site == nil && (eid.AsGroup().Kind() != wire.KindIP || len(s.config.Overlay) == 0) {
		return true
	}
	for _, sites := range s.space.Covering(eid.AsGroup()) {
		if site == nil || slices.Contains(sites, site) {
			return true
		}
	}
	return false
}

func ownerOf(who signer, m *wire.MapRegister, found notes, member bool, from netip.Addr) store.Owner {
	owner := store.Owner{Outside: !member}
	if who.site != nil {
		owner.Site = who.site.Name
	}
	switch {
	case m.Sender != nil:
		owner.XTR = m.Sender.XTR
	case m.Merge: // only their addresses tell such routers apart
		owner.XTR = from.As16()
	}
	if member {
		owner.Origin, _ = found.number(noteOrigin)
	}
	return owner
}

// apply returns the records for which there was room, in the slice that it was given.
func (s *Server) apply(p packet, m *wire.MapRegister, owner store.Owner, who signer, records []wire.Record) []wire.Record {
	nonce := m.Nonce
	if who.site != nil && who.site.Legacy {
		nonce = 0 // its nonces have no order
	}
	taken := records[:0]
	var bereft []store.Owner
	for _, rec := range records {
		if rec.TTL == 0 {
			bereft = append(bereft, s.store.Withdraw(rec.EID.AsGroup(), owner, nonce)...)
			taken = append(taken, rec)
			continue
		}
		lifetime := RegistrationTimeout
		if m.UseTTL {
			lifetime = min(rec.TTL.Duration(), maxLifetime)
		}
		reg := store.Registration{Record: rec, Owner: owner, Proxy: m.ProxyReply || trust.IsHashEID(rec.EID), Merge: m.Merge, Nonce: nonce}
		if who.domain.Community() != nil { // or one member could hide a whole group
			reg.Proxy, reg.Merge = true, reg.Merge || rec.EID.AsGroup().Kind() == wire.KindGroup
		}
		if !owner.Outside {
			s.endpoint.learn(rec)
		}
		if err := s.store.PutWithin(stored(reg), lifetime, s.config.MaxMappings); err != nil {
			s.surplus.add(p.From.Addr(), err.Error())
			s.endpoint.drop(dropTooManyMappings, p.From)
			continue
		}
		taken = append(taken, rec)
	}
	s.recall(bereft)
	return taken
}

// Hold puts one of this node's own registrations straight into its store, to
// stay until a TTL of 0 withdraws it.
func (s *Server) Hold(reg store.Registration) {
	const forever = 100 * 365 * 24 * time.Hour
	reg.Owner = store.Owner{XTR: s.endpoint.id, Origin: reg.Owner.Origin}
	switch {
	case reg.Owner.Origin != 0: // carried, so it is there already
	case reg.Record.TTL == 0:
		s.recall(s.store.Withdraw(reg.Record.EID, reg.Owner, 0))
	default:
		if community := s.config.Domain.Community(); community != nil {
			reg.Record, _ = s.granted(reg.Record, community.Self()) // what others will refuse still holds here
		}
		s.store.Put(stored(reg), forever)
	}
}

// stored returns a registration in the form in which a proxy reply gives it (RFC 9301 §5.4).
func stored(reg store.Registration) store.Registration {
	reg.Record = withoutETRBits(reg.Record)
	rec := &reg.Record
	rec.EID = rec.EID.AsGroup()
	wire.SortLocators(rec.Locators)
	if rec.Negative() { // there is no ETR to forward to
		reg.Proxy, rec.TTL = true, unregisteredTTL
		if rec.Action == wire.NoAction {
			rec.Action = wire.DropNoReason
		}
	} else {
		rec.Action = wire.NoAction
	}
	// A member sets the merge bit on everything, to need one message only. But a
	// host or a name is in one place: a node that takes one over must not share
	// its traffic with the dead node that had it.
	if own := !reg.Owner.Outside && reg.Owner.Origin == 0; own {
		reg.Merge = reg.Merge && shareable(rec.EID)
	}
	return reg
}

// shareable reports whether several members can have an EID at once.
func shareable(eid wire.EID) bool {
	return eid.Kind() == wire.KindGroup || eid.Kind() == wire.KindIP && !eid.IsHost()
}
