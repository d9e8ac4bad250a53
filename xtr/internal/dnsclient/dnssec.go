package dnsclient

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent"
)

// onThisHost keeps the resolvers whose replies cross no network. Nothing signs the
// AD bit, and the host's other resolvers may be whatever DHCP last offered.
func onThisHost(servers []netip.AddrPort) ([]netip.AddrPort, error) {
	servers = slices.DeleteFunc(servers, func(server netip.AddrPort) bool { return !server.Addr().IsLoopback() })
	if len(servers) == 0 {
		return nil, fmt.Errorf("%w: %s names no resolver on this host, and others are trusted only in dns-servers", decent.ErrNotValidated, resolvConf)
	}
	return servers, nil
}

// checkValidated refuses an answer or a denial that the server does not vouch for.
// Other failures are left to the caller.
func (c *Client) checkValidated(ctx context.Context, server netip.AddrPort, query, reply *dns.Msg) error {
	switch {
	case conclusive(reply) && !reply.AuthenticatedData:
		return fmt.Errorf("%w: the zone is unsigned, or this server does not validate it", decent.ErrNotValidated)
	case reply.Rcode == dns.RcodeServerFailure && c.answersUnchecked(ctx, server, query):
		return fmt.Errorf("%w: its signatures are wrong, expired or missing", decent.ErrNotValidated)
	default:
		return nil
	}
}

// answersUnchecked tells bad signatures from an outage, which both give SERVFAIL:
// with checking disabled, only the outage remains (RFC 4035 §3.2.2).
func (c *Client) answersUnchecked(ctx context.Context, server netip.AddrPort, query *dns.Msg) bool {
	query = query.Copy()
	query.Id, query.CheckingDisabled = dns.Id(), true
	reply, err := c.exchange(ctx, server, query)
	return err == nil && conclusive(reply)
}

func conclusive(reply *dns.Msg) bool {
	return reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError
}
