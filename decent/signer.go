package decent

import (
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A signer is the other end of Map-Registers and Map-Notifies, as far as keys go.
type signer struct {
	site   *Site
	domain *trust.Domain // unless it is a site
	key    trust.Key     // that it used, with the Key ID that it gave
	scheme trust.Scheme
	brief  bool // it has this node's credential
}

func (s signer) known() bool { return s.site != nil || s.domain != nil }

// sendingKey is a domain's current one, so that nothing outlives a change of key
// under the old. Other implementations want their own Key ID back.
func (s signer) sendingKey() trust.Key {
	if s.domain != nil && (s.key.IsZero() || s.scheme.IsStandard() && !s.key.Equal(s.domain.Key())) {
		return s.domain.Key()
	}
	return s.key
}

// sealNotify encodes a Map-Notify for a signer. In a community it is signed too.
func (e *Endpoint) sealNotify(who signer, m wire.MapNotify, to route) ([]byte, error) {
	key := who.sendingKey()
	m.Auth.KeyID = key.ID()
	message, err := key.SealNotify(m, who.scheme)
	if _, found := splitNotes(m.Records); err == nil && (who.domain.Community() != nil || found.has(noteRestarted) && !m.Ack) {
		message = e.seal(who.domain, message, to.addr.Addr(), who.brief)
	}
	return message, err
}

func (e *Endpoint) notify(who signer, m wire.MapNotify, to route) {
	e.sendEncoded(to.addr, to.local)(e.sealNotify(who, m, to))
}

// acknowledge sends the Map-Notify-Ack for a Map-Notify.
func (e *Endpoint) acknowledge(who signer, m wire.MapNotify, p packet) {
	m.Ack, m.Records = true, bare(m.Records)
	e.notify(who, m, p.route())
}

// verifyIn checks the MAC of a Map-Register or a Map-Notify under a domain's keys,
// and in a community also that a member has signed it.
func verifyIn(domain *trust.Domain, p packet, auth wire.Auth, sender *wire.Sender) (signer, bool) {
	key, scheme, ok := domain.Verify(p.raw, auth, sender)
	who := signer{domain: domain, key: key.WithID(auth.KeyID), scheme: scheme}
	if domain.Community() != nil {
		ok = ok && p.sealedIn(domain)
		who.brief = ok && p.Sender.Brief
	}
	return who, ok
}

func (s signer) signed(p packet, m *wire.MapNotify) (ok bool) {
	if s.domain != nil {
		_, ok = verifyIn(s.domain, p, m.Auth, m.Sender)
	} else {
		_, ok = s.key.Verify(p.raw, m.Auth, m.Sender)
	}
	return ok
}

func bare(records []wire.Record) []wire.Record {
	all := make([]wire.Record, len(records))
	for i, rec := range records {
		all[i] = rec.Bare()
	}
	return all
}
