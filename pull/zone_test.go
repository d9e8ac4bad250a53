package pull

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func zoneOf(servers, replicas int) Zone {
	z := Zone{Suffix: "ms.example.org", Modulus: 4, Replicas: replicas, TTL: 30 * time.Second}
	for n := range servers {
		z.Servers = append(z.Servers, []netip.Addr{netip.AddrFrom4([4]byte{192, 0, 2, byte(n + 1)})})
	}
	return z
}

func serve(t *testing.T, z Zone) func(network, name string, kind uint16) *dns.Msg {
	t.Helper()
	server, err := z.Serve(netip.MustParseAddrPort("127.0.0.1:0"), net.ListenConfig{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	return func(network, name string, kind uint16) *dns.Msg {
		reply, _, err := (&dns.Client{Net: network}).Exchange(new(dns.Msg).SetQuestion(name, kind), server.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		return reply
	}
}

func TestTheServedZoneIsThePrintedOne(t *testing.T) {
	z := zoneOf(3, 2)
	z.Servers[2] = append(z.Servers[2], netip.MustParseAddr("2001:db8::3"))
	var printed strings.Builder
	if err := z.Print(&printed); err != nil {
		t.Fatal(err)
	}
	ask, parser, count := serve(t, z), dns.NewZoneParser(strings.NewReader(printed.String()), "", ""), 0
	for want, more := parser.Next(); more; want, more = parser.Next() {
		reply := ask("udp", want.Header().Name, want.Header().Rrtype)
		if count++; !reply.Authoritative || !slices.ContainsFunc(reply.Answer, func(rr dns.RR) bool { return rr.String() == want.String() }) {
			t.Errorf("%v is not in\n%v", want, reply)
		}
	}
	// SOA, NS and TXT; the four addresses of the name server; and server 3 is in every index.
	if parser.Err() != nil || count != 3+4+4*3 {
		t.Errorf("%d records, %v, in\n%s", count, parser.Err(), &printed)
	}
}

func TestWhatIsNotInTheZoneIsDeniedAsResolversExpect(t *testing.T) {
	ask := serve(t, zoneOf(3, 2))
	for _, c := range []struct {
		name string
		kind uint16
		want string // the code, and the numbers of answers and of SOA records
	}{
		{"3.MS.Example.org.", dns.TypeA, "NOERROR 2 0"},
		{"3.ms.example.org.", dns.TypeAAAA, "NOERROR 0 1"},
		{"4.ms.example.org.", dns.TypeA, "NXDOMAIN 0 1"},
		{"03.ms.example.org.", dns.TypeA, "NXDOMAIN 0 1"},
		{"example.org.", dns.TypeA, "REFUSED 0 0"},
	} {
		reply := ask("udp", c.name, c.kind)
		if got := fmt.Sprint(dns.RcodeToString[reply.Rcode], " ", len(reply.Answer), len(reply.Ns)); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

func TestALongAnswerIsTruncatedOverUDPAndWholeOverTCP(t *testing.T) {
	ask := serve(t, zoneOf(100, 100))
	if udp, tcp := ask("udp", "0.ms.example.org.", dns.TypeA), ask("tcp", "0.ms.example.org.", dns.TypeA); !udp.Truncated || len(tcp.Answer) != 100 {
		t.Errorf("truncated: %v; %d records over TCP", udp.Truncated, len(tcp.Answer))
	}
}
