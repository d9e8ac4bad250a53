package names

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Zone is a directory as DNS sees it.
type Zone struct {
	Directory Directory
	Domain    string
	Instance  uint32
	// Overlay is the addresses that have a place in the reverse tree.
	Overlay []netip.Prefix
}

func (z Zone) has(addr netip.Addr) bool {
	return slices.ContainsFunc(z.Overlay, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Reply answers a query. It refuses any about other names: a node is no resolver.
func (z Zone) Reply(ctx context.Context, query *dns.Msg) *dns.Msg {
	reply := new(dns.Msg).SetReply(query)
	if query.Opcode != dns.OpcodeQuery || len(query.Question) != 1 {
		return reply.SetRcode(query, dns.RcodeNotImplemented)
	}
	q := query.Question[0]
	apex, records, err := z.lookUp(ctx, dns.CanonicalName(q.Name))
	switch {
	case apex == "" || q.Qclass != dns.ClassINET || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR:
		return reply.SetRcode(query, dns.RcodeRefused)
	case errors.Is(err, ErrUnknown):
		reply.Rcode = dns.RcodeNameError
	case err != nil:
		return reply.SetRcode(query, dns.RcodeServerFailure)
	}
	for _, rr := range records {
		if rr.Header().Rrtype == q.Qtype || q.Qtype == dns.TypeANY {
			rr.Header().Name = q.Name // resolvers check that the case comes back
			reply.Answer = append(reply.Answer, rr)
		}
	}
	if reply.Authoritative = true; len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{z.soa(apex)}
	}
	return reply
}

// soa lets nobody keep a "no", which would hide a node that joins a moment later.
func (z Zone) soa(apex string) dns.RR {
	return &dns.SOA{Hdr: dns.RR_Header{Name: apex, Rrtype: dns.TypeSOA, Class: dns.ClassINET}, Ns: dns.Fqdn(z.Domain), Mbox: ".", Serial: 1}
}

func header(kind uint16) dns.RR_Header {
	return dns.RR_Header{Rrtype: kind, Class: dns.ClassINET, Ttl: uint32(answerLife.Seconds())}
}

// lookUp returns no apex for a name that is not of this zone.
func (z Zone) lookUp(ctx context.Context, name string) (apex string, records []dns.RR, err error) {
	domain := dns.Fqdn(z.Domain)
	if addr, ok := addrOfReverse(name); ok && z.has(addr) {
		_, apex, _ = strings.Cut(name, ".")
		n, err := z.Directory.At(ctx, wire.HostEID(z.Instance, addr))
		if err != nil {
			return apex, nil, err
		}
		return apex, []dns.RR{&dns.PTR{Hdr: header(dns.TypePTR), Ptr: n.Name + "." + domain}}, nil
	}
	host, below := strings.CutSuffix(name, "."+domain)
	switch {
	case name == domain:
		return domain, []dns.RR{z.soa(domain)}, nil
	case !below:
		return "", nil, nil
	case !IsLabel(host):
		return domain, nil, ErrUnknown
	}
	n, err := z.Directory.Find(ctx, host)
	for _, eid := range n.Addresses {
		switch addr := eid.Prefix().Addr(); {
		case eid.Instance() != z.Instance:
		case addr.Is4():
			records = append(records, &dns.A{Hdr: header(dns.TypeA), A: addr.AsSlice()})
		default:
			records = append(records, &dns.AAAA{Hdr: header(dns.TypeAAAA), AAAA: addr.AsSlice()})
		}
	}
	return domain, records, err
}

// addrOfReverse undoes [dns.ReverseAddr].
func addrOfReverse(name string) (netip.Addr, bool) {
	labels := strings.Split(name, ".")
	slices.Reverse(labels)
	digits := labels[min(len(labels), 3):] // after the root, "arpa" and the family
	text := strings.Join(digits, ".")
	if strings.HasSuffix(name, ".ip6.arpa.") {
		var groups []string
		for group := range slices.Chunk(digits, 4) {
			groups = append(groups, strings.Join(group, ""))
		}
		text = strings.Join(groups, ":")
	}
	addr, err := netip.ParseAddr(text)
	again, _ := dns.ReverseAddr(text)
	return addr, err == nil && again == name
}

// reverseDomains returns those that together hold the overlay's addresses. A prefix that is
// more or less a default route is left out.
func (z Zone) reverseDomains() (all []string) {
	for _, prefix := range z.Overlay {
		addr, step, root := prefix.Addr(), 4, "ip6.arpa"
		if addr.Is4() {
			step, root = 8, "in-addr.arpa"
		}
		if prefix.Bits() < 8 {
			continue
		}
		count := (prefix.Bits() + step - 1) / step
		for last := range 1 << (count*step - prefix.Bits()) {
			domain := root
			for i := range count {
				digit := int(addr.AsSlice()[i*step/8]) >> (8 - step - i*step%8) & (1<<step - 1)
				if i == count-1 {
					digit += last
				}
				if addr.Is4() {
					domain = fmt.Sprintf("%d.%s", digit, domain)
				} else {
					domain = fmt.Sprintf("%x.%s", digit, domain)
				}
			}
			all = append(all, domain)
		}
	}
	return all
}
