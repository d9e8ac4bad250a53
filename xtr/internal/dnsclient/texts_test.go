package dnsclient

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent"
)

func TestHavingNoTXTRecordIsAnAnswerUnlessDNSSECDoubtsIt(t *testing.T) {
	client := Client{Servers: []netip.AddrPort{serve(t, "example.org", []netip.Addr{netip.MustParseAddr("192.0.2.1")})}}
	for _, name := range []string{"0.example.org", "missing.example.org"} {
		client.DNSSEC = false
		if texts, _, err := client.LookupTexts(t.Context(), name); err != nil || texts != nil {
			t.Errorf("%s: got %q, %v", name, texts, err)
		}
		client.DNSSEC = true
		if _, _, err := client.LookupTexts(t.Context(), name); !errors.Is(err, decent.ErrNotValidated) {
			t.Errorf("%s with DNSSEC: got %v", name, err)
		}
	}
}

func TestTheStringsOfATXTRecordAreJoined(t *testing.T) {
	client := Client{Servers: []netip.AddrPort{resolver(t, func(_, reply *dns.Msg) {
		rr, _ := dns.NewRR(`example.org. 7 TXT "one re" "cord"`)
		reply.Answer = []dns.RR{rr}
	})}}
	if texts, ttl, err := client.LookupTexts(t.Context(), "example.org"); err != nil || !slices.Equal(texts, []string{"one record"}) || ttl.Seconds() != 7 {
		t.Errorf("got %q for %v, %v", texts, ttl, err)
	}
}
