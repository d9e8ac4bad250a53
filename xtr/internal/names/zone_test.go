package names

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var (
	eid    = wire.MustParseEID
	laptop = Node{Name: "laptop", ID: wire.XTRID{2}, Addresses: []wire.EID{eid("10.77.0.2"), eid("fd77::2"), eid("[7]10.77.0.9")}}
	home   = Zone{Directory: oneNode{}, Domain: "home.internal", Overlay: prefixes("10.77.0.0/16", "fd77::/64")}
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

type oneNode struct{}

func (oneNode) Known([]wire.EID) []Node { return []Node{laptop} }

func (oneNode) Find(_ context.Context, name string) (Node, error) {
	switch name {
	case laptop.Name:
		return laptop, nil
	case "unreachable":
		return Node{}, errors.New("no server answers")
	default:
		return Node{}, ErrUnknown
	}
}

func (oneNode) At(_ context.Context, address wire.EID) (Node, error) {
	if slices.Contains(laptop.Addresses, address) {
		return laptop, nil
	}
	return Node{}, ErrUnknown
}

func summary(reply *dns.Msg) string {
	parts := []string{dns.RcodeToString[reply.Rcode]}
	for _, rr := range reply.Answer {
		parts = append(parts, rr.Header().Name, strings.TrimPrefix(rr.String(), rr.Header().String()))
	}
	return strings.Join(parts, " ")
}

func TestAZoneAnswersForItsNodesAndRefusesAllElse(t *testing.T) {
	reverse6, _ := dns.ReverseAddr("fd77::2")
	for _, c := range []struct {
		name string
		kind uint16
		want string
	}{
		{"LapTop.home.internal.", dns.TypeA, "NOERROR LapTop.home.internal. 10.77.0.2"},
		{"laptop.home.internal.", dns.TypeAAAA, "NOERROR laptop.home.internal. fd77::2"},
		{"laptop.home.internal.", dns.TypeMX, "NOERROR"},
		{"2.0.77.10.in-addr.arpa.", dns.TypePTR, "NOERROR 2.0.77.10.in-addr.arpa. laptop.home.internal."},
		{reverse6, dns.TypePTR, "NOERROR " + reverse6 + " laptop.home.internal."},
		{"3.0.77.10.in-addr.arpa.", dns.TypePTR, "NXDOMAIN"},
		{"other.home.internal.", dns.TypeA, "NXDOMAIN"},
		{"www.laptop.home.internal.", dns.TypeA, "NXDOMAIN"},
		{"unreachable.home.internal.", dns.TypeA, "SERVFAIL"},
		{"home.internal.", dns.TypeAXFR, "REFUSED"},
		{"myhome.internal.", dns.TypeA, "REFUSED"},
		{"example.org.", dns.TypeA, "REFUSED"},
		{"1.2.0.192.in-addr.arpa.", dns.TypePTR, "REFUSED"},
	} {
		if got := summary(home.Reply(t.Context(), new(dns.Msg).SetQuestion(c.name, c.kind))); got != c.want {
			t.Errorf("%s %s: got %q, want %q", c.name, dns.TypeToString[c.kind], got, c.want)
		}
	}
}

func TestReverseDomainsCoverExactlyTheOverlay(t *testing.T) {
	for prefix, want := range map[string]string{
		"10.77.0.0/16":   "[77.10.in-addr.arpa]",
		"10.77.6.0/23":   "[6.77.10.in-addr.arpa 7.77.10.in-addr.arpa]",
		"fd77:1234::/32": "[4.3.2.1.7.7.d.f.ip6.arpa]",
		"fd7a::/15":      "[a.7.d.f.ip6.arpa b.7.d.f.ip6.arpa]",
		"0.0.0.0/0":      "[]",
	} {
		if got := fmt.Sprint(Zone{Overlay: prefixes(prefix)}.reverseDomains()); got != want {
			t.Errorf("%s: got %s, want %s", prefix, got, want)
		}
	}
}

func TestAServerAnswersOnUDPAndTCP(t *testing.T) {
	server := NewServer(home)
	defer server.Close()
	if err := server.Listen(netip.MustParseAddrPort("127.0.0.1:0")); err != nil {
		t.Fatal(err)
	}
	for _, network := range []string{"udp", "tcp"} {
		reply, _, err := (&dns.Client{Net: network}).Exchange(new(dns.Msg).SetQuestion("laptop.home.internal.", dns.TypeA), server.Addrs()[0].String())
		if err != nil || summary(reply) != "NOERROR laptop.home.internal. 10.77.0.2" {
			t.Errorf("%s: got %v, %v", network, reply, err)
		}
	}
}

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }
