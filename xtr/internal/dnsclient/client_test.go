package dnsclient

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/pull"
)

func serve(t *testing.T, suffix string, addrs []netip.Addr) netip.AddrPort {
	t.Helper()
	zone := pull.Zone{Suffix: suffix, Modulus: 1, Servers: [][]netip.Addr{addrs}, Replicas: 1, TTL: 7 * time.Second}
	server, err := zone.Serve(netip.MustParseAddrPort("127.0.0.1:0"), net.ListenConfig{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	return server.Addr()
}

func TestATruncatedReplyIsRetriedOverTCP(t *testing.T) {
	want := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	for n := range byte(200) {
		want = append(want, netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: n}))
	}
	client := Client{Servers: []netip.AddrPort{serve(t, "example.org", want)}}
	if got, ttl, err := client.LookupAddrs(t.Context(), "0.example.org"); err != nil || !slices.Equal(got, want) || ttl != 7*time.Second {
		t.Errorf("got %d addresses for %v, %v", len(got), ttl, err)
	}
}

func TestTheNextServerIsAskedWhenOneRefuses(t *testing.T) {
	want := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	client := Client{Servers: []netip.AddrPort{serve(t, "example.net", want), serve(t, "example.org", want)}}
	if got, _, err := client.LookupAddrs(t.Context(), "0.example.org"); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	client.Servers = client.Servers[1:]
	for name, cause := range map[string]string{"1.example.org": "no such name", "example.org": "no A or AAAA record", "example.com": "REFUSED"} {
		if _, _, err := client.LookupAddrs(t.Context(), name); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
