package decent

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
)

// An asker is who has sent a look-up. If its signer is known, it may subscribe.
type asker struct {
	signer
	member  bool
	allowed bool
}

// askerOf goes by a request's seal or, for a router that has none, by its address.
// LISP-SEC gives no right to an answer, since it does not cover the request.
func (s *Server) askerOf(r request) asker {
	from := r.From.Addr()
	a := asker{signer: s.registrants.outsider(from)}
	switch sender := r.Sender; {
	case r.sealedIn(s.config.Domain):
		id := r.query.Sender
		if a.member = id != nil && id.XTR == sender.ID && claimsMembership(id.Site); a.member || !a.known() {
			a.signer = s.members()
		}
	case sender != nil && slices.Contains(s.config.Guests, sender.Domain):
		if i := slices.IndexFunc(s.config.Sites, func(site Site) bool { return site.Key.Equal(sender.Key) }); i >= 0 && !a.known() {
			a.signer = signer{site: &s.config.Sites[i], key: sender.Key}
		}
		a.allowed = true
	}
	a.allowed = a.allowed || a.known() || s.isOpenTo(from)
	return a
}

func (s *Server) isOpenTo(addr netip.Addr) bool {
	return slices.ContainsFunc(s.config.LookupsFrom, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// otkKeys returns the keys under which a request's One-Time Key may be wrapped.
func (s *Server) otkKeys(r request, a asker) []trust.Key {
	switch {
	case r.Sender != nil:
		return []trust.Key{r.Sender.Key, a.key}
	case a.known():
		return []trust.Key{a.key}
	}
	keys := []trust.Key{s.config.Domain.Key()}
	for _, site := range s.config.Sites[:min(fewSites, len(s.config.Sites))] {
		keys = append(keys, site.Key)
	}
	return keys
}

// Knows reports whether an outside router has registered from an address, or with it as a locator.
func (s *Server) Knows(addr netip.Addr) bool { return s.registrants.outsider(addr).known() }
