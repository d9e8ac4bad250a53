package pull

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// problems keeps the first of each kind, since trouble with one name is usually with all.
type problems []decent.Problem

func (p *problems) add(code, message, fix string) {
	if !slices.ContainsFunc(*p, func(known decent.Problem) bool { return known.Code == code }) {
		*p = append(*p, decent.Problem{Code: code, Message: message, Fix: fix})
	}
}

func (p *problems) addNotValidated(err error) {
	p.add("dnssec-refused", fmt.Sprintf("an answer from DNS is refused: %v", err),
		"check that the zone is signed, that its signatures are current, and that dns-servers names a validating resolver with a chain of trust to it")
}

func (p *problems) addDNSFailing(err error) {
	p.add("dns-failing", fmt.Sprintf("DNS is failing, so its last answers stay in use: %v", err),
		"check the DNS server; until then this node misses changes to the zone")
}

// report leaves out the indexes that only a former scheme has: the zone need not keep them.
func (d *directory) report(p *problems) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, index := range d.followed(d.layout.scheme.Modulus) {
		switch e := d.entries[index]; {
		case errors.Is(e.err, decent.ErrNotValidated):
			p.addNotValidated(e.err)
		case e.err != nil && len(e.servers) == 0:
			p.add("dns-no-servers", fmt.Sprintf("the servers of index %d are unknown: %v", index, e.err),
				"check suffix, modulus and dns-servers in [pull], and that the zone has a record for every index")
		case e.err != nil:
			p.addDNSFailing(e.err)
		case len(e.servers) > 0 && !slices.ContainsFunc(e.servers, d.endpoint.CanReach):
			p.add("address-family", fmt.Sprintf("%s has no server of this node's address family", d.config.Zone.Name(index)),
				"give the index a server with both an IPv4 and an IPv6 address, or this node an RLOC of the other family")
		}
	}
}

// report says nothing of a zone without a TXT record, or a DNS server that cannot
// give one, to a node that has its own parameters.
func (t *tracker) report(p *problems) {
	t.mu.Lock()
	defer t.mu.Unlock()
	suffix, own, published := t.config.Zone.Suffix, t.config.Zone.scheme(), t.published.scheme
	switch err := cmp.Or(t.lookupErr, t.recordErr); {
	case errors.Is(err, decent.ErrNotValidated):
		p.addNotValidated(err)
	case t.lookupErr != nil && known(published):
		p.addDNSFailing(err)
	case err == nil, known(own) && (t.lookupErr != nil || errors.Is(err, errUnpublished)):
	default:
		p.add("zone-parameters", fmt.Sprintf("the parameters of %s cannot be read: %v", suffix, err),
			"check suffix and dns-servers, and that the zone has the TXT record that `decent zone` prints; for a zone without one, write modulus in [pull]")
	}
	if known(own) && known(published) && !own.Equal(published) {
		p.add("zone-disagrees", fmt.Sprintf("this node's settings say %q, but it goes by the zone %s, which says %q", fieldsOf(own), suffix, fieldsOf(published)),
			"remove modulus, hash, hash-mask and lookup-lengths from [pull], or make them match the zone")
	}
}
