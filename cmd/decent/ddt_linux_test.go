package main

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// startExample runs each file of the docs' example as it stands, on a host of its own.
func (w *network) startExample() map[string]node {
	nodes := map[string]node{}
	for _, file := range must(filepath.Glob("../../docs/ddt-example/*.toml")) {
		config := must(xtr.LoadConfig(file))
		name, n := strings.TrimSuffix(filepath.Base(file), ".toml"), w.configure(int(config.RLOCs[0].As4()[3]), "")
		check(w.t, os.WriteFile(n.File, must(os.ReadFile(file)), 0o600))
		n.Client = must(clientOf(n.File))
		n.up()
		nodes[name] = n
	}
	for name, n := range nodes {
		if strings.HasPrefix(name, "site") {
			n.awaitRegistered()
		}
	}
	return nodes
}

// trace returns the steps of `decent lookup --trace`, with either of two siblings as "N".
func (n node) trace(eid string) string {
	output, _ := n.decent("lookup", eid, "--trace", "--json")
	var result xtr.TraceResult
	check(n.t, json.NewDecoder(strings.NewReader(output)).Decode(&result))
	var lines []string
	for _, step := range result.Steps {
		server := regexp.MustCompile(`^192.0.2.(1?)[12]$`).ReplaceAllString(step.Server.String(), "192.0.2.${1}N")
		lines = append(lines, strings.TrimPrefix(fmt.Sprint(server, " ", step.Action, " ", step.Prefix, step.Addrs), "invalid IP "))
	}
	return strings.Join(lines, "\n")
}

func TestTheFiveLookupsOfRFC8111(t *testing.T) { // §9
	nodes := newNetwork(t).startExample()
	const fromRoot = "192.0.2.N node-referral 2001:db8::/32 [192.0.2.11 192.0.2.12]\n"
	for _, c := range []struct{ resolver, eid, want string }{
		{"resolver1", "2001:db8:0103:1::1", fromRoot + `192.0.2.1N ms-referral 2001:db8:100::/40 [192.0.2.101]
192.0.2.101 ms-ack 2001:db8:103::/48 [192.0.2.101]
192.0.2.101 mapped 2001:db8:103::/48 [192.0.2.41]`},
		{"resolver2", "2001:db8:0501:8:4::1", fromRoot + `192.0.2.1N node-referral 2001:db8:500::/40 [192.0.2.201]
192.0.2.201 ms-referral 2001:db8:501::/48 [192.0.2.221]
192.0.2.221 ms-ack 2001:db8:501:8::/64 [192.0.2.221]
192.0.2.221 mapped 2001:db8:501:8::/64 [192.0.2.45]`},
		{"resolver1", "2001:db8:0104:2::2", `cached-ms-referral 2001:db8:100::/40 [192.0.2.101]
192.0.2.101 ms-ack 2001:db8:104::/48 [192.0.2.101]
192.0.2.101 mapped 2001:db8:104::/48 [192.0.2.42]`},
		{"resolver2", "2001:db8:0500:2:4::1", `cached-node-referral 2001:db8:500::/40 [192.0.2.201]
192.0.2.201 ms-referral 2001:db8:500::/48 [192.0.2.211]
192.0.2.211 ms-ack 2001:db8:500:2::/64 [192.0.2.211]
192.0.2.211 mapped 2001:db8:500:2::/64 [192.0.2.44]`},
		{"resolver2", "2001:db8:0500::1", `cached-ms-referral 2001:db8:500::/48 [192.0.2.211]
192.0.2.211 delegation-hole 2001:db8:500::/64 []`},
		{"resolver2", "2001:db8:0500::2", `cached-delegation-hole 2001:db8:500::/64 []`},
	} {
		if got := nodes[c.resolver].trace(c.eid); got != c.want {
			t.Errorf("%s: got\n%s\nwant\n%s", c.eid, got, c.want)
		}
	}
}

func TestAPushNetworkPingsAPullNetworkThroughATreeIfBothAllowIt(t *testing.T) {
	need.Program(t, "tshark")
	w, dir := newNetwork(t), t.TempDir()
	key := func(name string) (setting, public string) {
		file := filepath.Join(dir, name)
		output, _ := w.configure(9, "").decent("ddt-key", file)
		return fmt.Sprintf("key-files = %q\n", file), strings.TrimSpace(output)
	}
	rootKey, anchor := key("root")
	pushKey, pushPublic := key("push")
	pullKey, pullPublic := key("pull")
	tap := sniff(t, w.host(9), "eth0")
	const delegation = "[[ddt.delegation]]\nprefix = %q\nmap-servers = %q\nkeys = %q\n"
	w.start(9, "lookups-from = \"192.0.2.0/24\"\neids = []\noverlay = []\n[ddt]\nauthoritative = \"10.0.0.0/8\"\n"+rootKey+
		fmt.Sprintf(delegation, "10.77.0.0/16", rloc4(1), pushPublic)+fmt.Sprintf(delegation, "10.88.0.0/16", rloc4(3), pullPublic))

	shared := func(other string) string {
		return fmt.Sprintf("[[ddt.link]]\neids = %q\nkey = \"the secret of both networks\"\n", other)
	}
	link := func(other string) string {
		return fmt.Sprintf("[ddt]\nroots = \"192.0.2.9\"\ntrust-anchors = %q\nresolve = %q\n", anchor, other) + shared(other)
	}
	inPull := func(n int) string {
		return fmt.Sprintf("key = \"the other network's secret\"\noverlay = \"10.88.0.0/16\"\neids = \"10.88.0.%d\"\n%sservers = \"192.0.2.5\"\n", n, pullSection)
	}
	_, pusher := w.startPair(w.seeded(1)+"[ddt]\nauthoritative = \"10.77.0.0/16\"\n"+pushKey+shared("10.88.0.0/16"), w.seeded(1)+link("10.88.0.0/16"))
	unlinked := w.start(5, inPull(5))
	for _, each := range []node{unlinked, w.start(3, inPull(3)+"[ddt]\nauthoritative = \"10.88.0.0/16\"\n"+pullKey+shared("10.77.0.0/16")), w.start(4, inPull(4)+link("10.77.0.0/16"))} {
		each.awaitRegistered()
	}
	pusher.ping(addr("10.88.0.4"))
	wantEncrypted(t, pusher.Host, w.host(4), addr("10.88.0.4"))
	pusher.wantUnreachable(addr("10.88.0.99"))

	must(listenUDP(t, pusher.Host, eid4(2), 0).WriteToUDPAddrPort(nil, netip.MustParseAddrPort("10.88.0.5:9")))
	unlinked.awaitDrop("bad-authentication") // it has no key for the link
	if output, code := pusher.decent("lookup", "--trace", "10.88.0.3"); code != 0 || !regexp.MustCompile(`192.0.2.3 +ms-ack +10.88.0.3/32 +[\d.]+ ms`).MatchString(output) {
		t.Errorf("exit %d:\n%s", code, output)
	}
	for i, frame := range dissect(t, tap.save(), "lisp.type", "_ws.malformed") {
		if frame["_ws.malformed"] != "" {
			t.Errorf("frame %d: %v", i+1, frame)
		}
	}
}
