package main

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func delegate(kind, to string, prefixes ...string) (sections string) {
	for _, prefix := range prefixes {
		sections += fmt.Sprintf("[[ddt.delegation]]\nprefix = %q\n%s = %q\n", prefix, kind, to)
	}
	return sections
}

const capturedSite = "[[site]]\nname = \"captured\"\nkey = \"example-key\"\nlegacy = true\neids = "

// Our nodes take the places of the captured ones, and get the captured packets.
func TestCapturedDDTRequestsGetTheCapturedReferrals(t *testing.T) {
	for file, c := range map[string]struct {
		nodes map[string]string
		// corrected has the RFC's answer for the frames that depart from it.
		corrected map[int]string
	}{
		"oor/ddt.pcap": {map[string]string{
			"192.0.2.11": "[ddt]\nauthoritative = [\"0.0.0.0/0\", \"::/0\"]\n" + delegate("nodes", "192.0.2.12", "10.0.0.0/8", "fd00::/16", "172.16.0.0/16"),
			"192.0.2.12": "[ddt]\nauthoritative = [\"10.0.0.0/8\", \"fd00::/16\"]\n" + delegate("map-servers", "192.0.2.10", "10.0.0.0/14", "fd00::/30", "10.8.0.0/16"),
			"192.0.2.10": "[ddt]\nauthoritative = [\"10.0.0.0/14\", \"fd00::/30\"]\n" + capturedSite + `["10.1.0.0/24", "10.2.0.0/24", "10.3.0.0/24", "fd00:1::/64", "fd00:2::/64"]`,
		}, map[int]string{48: "ms-not-registered 10.3.0.0/24", 70: "delegation-hole 10.4.0.0/14", 73: "delegation-hole 10.128.0.0/9", 75: "delegation-hole 10.4.0.0/14"}},
		"lispers.net/ddt.pcap": {map[string]string{
			"192.0.2.11": "[ddt]\nauthoritative = \"[1000]0.0.0.0/0\"\n" + delegate("nodes", "192.0.2.12", "[1000]198.51.0.0/16"),
			"192.0.2.12": "[ddt]\nauthoritative = \"[1000]198.51.0.0/16\"\n" + delegate("map-servers", "192.0.2.10", "[1000]198.51.100.0/24"),
			"192.0.2.10": "[ddt]\nauthoritative = \"[1000]198.51.100.0/25\"\n" + capturedSite + `"[1000]198.51.100.0/25"`,
		}, map[int]string{
			13: "ms-not-registered [1000]198.51.100.64/26",  // not the widest empty prefix (§7.3.2)
			18: "not-authoritative [1000]198.51.100.200/32", // not the request's prefix (§6.1)
			23: "delegation-hole [1000]198.51.0.0/18",       // not the least specific (§7.1.2)
			27: "delegation-hole [1000]200.0.0.0/5",
		}},
	} {
		packets, dir := readDatagrams(t, capture(t, file)), t.TempDir()
		synctest.Test(t, func(t *testing.T) {
			network, ours, compared := decenttest.NewNetwork(1), map[netip.Addr]string{}, 0
			for rloc, settings := range c.nodes {
				path := filepath.Join(dir, rloc)
				check(t, os.WriteFile(path, fmt.Appendf(nil, "rlocs = %q\nlookups-from = \"192.0.2.0/24\"\n%s", rloc, settings), 0o600))
				node := must(xtr.Start(must(xtr.LoadConfig(path)), xtr.Options{Network: network, Storage: new(decenttest.Disk)}))
				defer node.Close()
			}
			network.SetTap(func(p decenttest.Packet) {
				if m, ok := must(wire.Decode(p.Payload)).(*wire.MapReferral); ok {
					ours[p.From.Addr()] = fmt.Sprint(m.Referrals[0].Action, " ", m.Referrals[0].EID)
				}
			})
			for _, d := range packets {
				m, isReferral := must(wire.Decode(d.payload)).(*wire.MapReferral)
				if _, replaced := c.nodes[d.from.Addr().String()]; !replaced && !d.isData() {
					network.Send(decenttest.Packet{From: d.from, To: d.to, Payload: d.payload})
					synctest.Wait()
				} else if isReferral {
					want, wrong := c.corrected[d.frame]
					if compared++; !wrong {
						want = fmt.Sprint(m.Referrals[0].Action, " ", m.Referrals[0].EID)
					}
					if got := ours[d.from.Addr()]; got != want {
						t.Errorf("%s, frame %d: got %s, want %s", file, d.frame, got, want)
					}
				}
			}
			if t.Logf("%s: %d referrals", file, compared); compared < 7 {
				t.Error("too few were compared")
			}
		})
	}
}
