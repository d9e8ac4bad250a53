package decent

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxLifetime caps what a registrant can ask for with the T bit.
const maxLifetime = 7 * 24 * time.Hour

// A signer is whoever made a Map-Register's MAC.
type signer struct {
	site   *Site // nil for the members' key
	key    trust.Key
	scheme trust.Scheme
	keyID  uint8
}

func (s signer) seal(m wire.MapNotify) ([]byte, error) {
	m.Auth.KeyID = s.keyID
	return s.key.SealNotify(m, s.scheme)
}

// handleRegister is the Map-Server's side of RFC 9301 §5.6 and §8.2.
func (s *Server) handleRegister(p packet, m *wire.MapRegister) bool {
	who, genuine := s.authenticate(p, m)
	if !genuine {
		return false
	}
	s.endpoint.strangers.forget(p.from.Addr())
	// §5 answers to the source port and §8.2 to 4342; only the first passes a NAT.
	notify := func(records ...wire.Record) {
		s.endpoint.sendEncoded(p.from, p.local)(who.seal(wire.MapNotify{Nonce: m.Nonce, Records: records}))
	}
	member := who.site == nil && claimsMembership(m.Sender.Site)
	if own := s.membership.Load(); member && m.Sender.Site != own.siteID {
		s.foreigners.add(p.from.Addr(), "")
		s.endpoint.drop(dropOtherSystem, p.from)
		notify(noteSystem.record([]byte(own.String())))
		return true
	}
	records, found := splitNotes(m.Records)
	withdraws := slices.ContainsFunc(records, func(rec wire.Record) bool { return rec.TTL == 0 })
	verdict, demand := s.registrants.admit(who, m, found, p, withdraws)
	if verdict == trust.Stale {
		if demand == nil {
			s.endpoint.drop(dropReplay, p.from)
		} else {
			// One of our own nodes meets the demand at once, and is forgotten below.
			if !member {
				s.unlisted.add(p.from.Addr(), "")
			}
			notify(*demand)
		}
		return true
	}
	s.unlisted.forget(p.from.Addr())
	allowed := s.allowed(who, records, p.from)
	if verdict == trust.Fresh {
		s.apply(m, ownerOf(who, m, found, member, p.from.Addr()), who, allowed)
		if member && s.role.Heard != nil {
			s.foreigners.forget(p.from.Addr())
			s.role.Heard(p.from.Addr(), found.has(noteHello))
		}
	} else {
		s.endpoint.drop(dropReplay, p.from)
	}
	// What is missing from the Map-Notify was refused. Only our own nodes would
	// understand an empty one.
	if m.WantNotify && (len(allowed) > 0 || who.site == nil) {
		notify(allowed...)
	}
	return true
}

// authenticate finds the key that fits a Map-Register.
func (s *Server) authenticate(p packet, m *wire.MapRegister) (signer, bool) {
	// A site may have been given the members' key, so the order matters.
	if m.Sender == nil || !claimsMembership(m.Sender.Site) {
		for _, site := range s.sitesFor(m.Records) {
			scheme, ok := site.Key.Verify(p.raw, m.Auth, m.Sender)
			if ok && (site.Legacy || scheme.Algorithm() != wire.AlgorithmSHA1) {
				return signer{site, site.Key, scheme, m.Auth.KeyID}, true
			}
		}
	}
	scheme, ok := s.config.Key.Verify(p.raw, m.Auth, m.Sender)
	ok = ok && m.Sender != nil && (scheme.IsStandard() || scheme == s.config.Scheme)
	return signer{nil, s.config.Key, scheme, m.Auth.KeyID}, ok
}

// sitesFor returns the sites that may register any of these records. If there
// are none it returns a few others, so that a small server can tell a wrong EID
// from a wrong key without a large one trying every key on junk.
func (s *Server) sitesFor(records []wire.Record) []*Site {
	const few = 8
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
	for i := range min(few, len(s.config.Sites)) {
		if site := &s.config.Sites[i]; !slices.Contains(candidates, site) {
			candidates = append(candidates, site)
		}
	}
	return candidates
}

// allowed returns the records that their signer may register.
func (s *Server) allowed(who signer, records []wire.Record, from netip.AddrPort) []wire.Record {
	return slices.DeleteFunc(records, func(rec wire.Record) bool {
		// A member passes records on, and a Map-Register cannot be split.
		if s.mayRegister(who.site, rec.EID) && (!s.isMember() || rec.Size() <= recordRoom) {
			return false
		}
		s.refused.add(from.Addr(), rec.EID.String())
		s.endpoint.drop(dropForbiddenEID, from)
		return true
	})
}

func (s *Server) mayRegister(site *Site, eid wire.EID) bool {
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

func (s *Server) apply(m *wire.MapRegister, owner store.Owner, who signer, records []wire.Record) {
	nonce := m.Nonce
	if who.site != nil && who.site.Legacy {
		nonce = 0 // its nonces have no order
	}
	for _, rec := range records {
		if rec.TTL == 0 {
			s.store.Withdraw(rec.EID.AsGroup(), owner, nonce)
			continue
		}
		lifetime := RegistrationTimeout
		if m.UseTTL {
			lifetime = min(rec.TTL.Duration(), maxLifetime)
		}
		s.store.Put(stored(store.Registration{Record: rec, Owner: owner, Proxy: m.ProxyReply, Merge: m.Merge, Nonce: nonce}), lifetime)
	}
}

// Hold puts one of this node's own registrations straight into its store, to
// stay until a TTL of 0 withdraws it.
func (s *Server) Hold(reg store.Registration) {
	const forever = 100 * 365 * 24 * time.Hour
	reg.Owner = store.Owner{XTR: s.endpoint.id, Origin: reg.Owner.Origin}
	switch {
	case reg.Owner.Origin != 0: // carried, so it is there already
	case reg.Record.TTL == 0:
		s.store.Withdraw(reg.Record.EID, reg.Owner, 0)
	default:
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

// announceRestart asks those who were registered before this process started to
// register again now, and not at their next period.
func (s *Server) announceRestart() {
	for id, way := range s.registrants.saved() {
		cookie := s.registrants.challenger.Cookie(id)
		who := signer{key: s.config.Key, scheme: s.config.Scheme}
		nonce := binary.BigEndian.Uint64(cookie[:])
		s.notifier.deliver(way.local, []netip.AddrPort{way.addr}, who, nonce, []wire.Record{noteRestarted.record(cookie[:])}, func(bool) {
			s.registrants.unsaveIfAbsent(id)
		})
	}
}
