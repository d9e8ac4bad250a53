package dnsclient

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent"
)

// resolver answers each A query with 192.0.2.1 and vouches for all its replies,
// until change has had its way with them.
func resolver(t *testing.T, change func(query, reply *dns.Msg)) netip.AddrPort {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	started := make(chan struct{})
	server := &dns.Server{PacketConn: conn, NotifyStartedFunc: func() { close(started) }}
	server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply, q := new(dns.Msg).SetReply(query), query.Question[0]
		if reply.AuthenticatedData = query.AuthenticatedData; q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.IPv4(192, 0, 2, 1)}}
		}
		change(query, reply)
		_ = w.WriteMsg(reply)
	})
	go func() { _ = server.ActivateAndServe() }()
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
	return conn.LocalAddr().(*net.UDPAddr).AddrPort()
}

func unsigned(_, reply *dns.Msg) { reply.AuthenticatedData = false }
func outage(_, reply *dns.Msg)   { reply.Rcode = dns.RcodeServerFailure }

func TestWithDNSSECEveryAnswerAndDenialMustBeVouchedFor(t *testing.T) {
	for name, c := range map[string]struct {
		change  func(query, reply *dns.Msg)
		cause   string
		refused bool
	}{
		"unsigned": {unsigned, "unsigned", true},
		"unsigned lack of AAAA records": {func(query, reply *dns.Msg) {
			reply.AuthenticatedData = query.Question[0].Qtype == dns.TypeA
		}, "unsigned", true},
		"unsigned denial": {func(_, reply *dns.Msg) { reply.Rcode, reply.AuthenticatedData = dns.RcodeNameError, false }, "unsigned", true},
		"signed denial":   {func(_, reply *dns.Msg) { reply.Rcode = dns.RcodeNameError }, "no such name", false},
		"bad signature": {func(query, reply *dns.Msg) {
			if !query.CheckingDisabled {
				outage(query, reply)
			}
		}, "signatures are wrong", true},
		"outage": {outage, "SERVFAIL", false},
	} {
		client := Client{Servers: []netip.AddrPort{resolver(t, c.change)}, DNSSEC: true}
		addrs, _, err := client.LookupAddrs(t.Context(), "0.example.org")
		if addrs != nil || err == nil || !strings.Contains(err.Error(), c.cause) || errors.Is(err, decent.ErrNotValidated) != c.refused {
			t.Errorf("%s: got %v, %v", name, addrs, err)
		}
	}
}

func TestAResolverThatDoesNotValidateIsPassedOverAndReported(t *testing.T) {
	client := Client{Servers: []netip.AddrPort{resolver(t, unsigned), resolver(t, outage)}, DNSSEC: true}
	if _, _, err := client.LookupAddrs(t.Context(), "0.example.org"); !errors.Is(err, decent.ErrNotValidated) {
		t.Errorf("got %v", err)
	}
	client.Servers = append(client.Servers, resolver(t, func(_, _ *dns.Msg) {}))
	if addrs, _, err := client.LookupAddrs(t.Context(), "0.example.org"); err != nil || len(addrs) != 1 {
		t.Errorf("got %v, %v", addrs, err)
	}
}

func TestOfTheHostsResolversOnlyThoseOnLoopbackAreTrusted(t *testing.T) {
	remote, local := netip.MustParseAddrPort("192.0.2.53:53"), netip.MustParseAddrPort("[::1]:53")
	if got, err := onThisHost([]netip.AddrPort{remote, local}); err != nil || !slices.Equal(got, []netip.AddrPort{local}) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := onThisHost([]netip.AddrPort{remote}); !errors.Is(err, decent.ErrNotValidated) {
		t.Errorf("got %v, %v", got, err)
	}
}
