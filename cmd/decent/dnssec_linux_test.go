package main

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	zoneName   = "map-server.example.org"
	validating = pullSection + "dnssec = true\ndns-servers = \"127.0.0.1\"\n"
)

// signedZone has Knot sign a zone whose servers are nodes 1 and 2. It returns
// that, and the DS record to trust it by.
func (w *network) signedZone() (zone, anchor string) {
	knotd, keymgr := need.Program(w.t, "knotd"), need.Program(w.t, "keymgr")
	dir := must(os.MkdirTemp("", "knot")) // short, for its control socket
	defer os.RemoveAll(dir)
	config, zoneFile := filepath.Join(dir, "knot.conf"), filepath.Join(dir, "zone")
	check(w.t, os.WriteFile(zoneFile, []byte(w.printZone(w.ownZone(2)+"dns-refresh = \"1s\"")), 0o600))
	check(w.t, os.WriteFile(config, fmt.Appendf(nil, "server:\n  rundir: %[1]s\ndatabase:\n  storage: %[1]s\n"+
		"zone:\n  - domain: %[2]s\n    file: %[3]s\n    dnssec-signing: on\n", dir, zoneName, zoneFile), 0o600))
	signer := must(w.host(53).Start(exec.Command(knotd, "-c", config)))
	defer signer.Kill()
	for start := time.Now(); !strings.Contains(zone, "RRSIG"); zone = string(must(os.ReadFile(zoneFile))) {
		if time.Sleep(10 * time.Millisecond); time.Since(start) > patience {
			w.t.Fatalf("Knot did not sign the zone:\n%s", signer.Output())
		}
	}
	records, err := w.host(53).Run(exec.Command(keymgr, "-c", config, zoneName, "ds"))
	if err != nil {
		w.t.Fatalf("%v: %s", err, records)
	}
	anchor, _, _ = strings.Cut(records, "\n")
	return zone, anchor
}

// startUnbound runs a validating resolver on host n's loopback. It knows only the
// zone on host 53, and trusts only the anchor, if there is one.
func (w *network) startUnbound(n int, anchor string) {
	w.awaitZone(n) // Unbound would remember a failure
	dir := w.t.TempDir()
	if anchor != "" {
		anchor = fmt.Sprintf("trust-anchor: %q", anchor)
	}
	config := filepath.Join(dir, "unbound.conf")
	check(w.t, os.WriteFile(config, fmt.Appendf(nil, `server:
  interface: 127.0.0.1
  directory: %[1]q
  chroot: ""
  username: ""
  pidfile: ""
  use-syslog: no
  module-config: "validator iterator"
  val-bogus-ttl: 1
  trust-anchor-signaling: no
  local-zone: "." refuse
  local-zone: %[2]q transparent
  %[3]s
stub-zone:
  name: %[2]q
  stub-addr: %[4]v
`, dir, zoneName, anchor, w.rloc(53)), 0o600))
	w.t.Cleanup(must(w.host(n).Start(exec.Command(need.Program(w.t, "unbound"), "-d", "-c", config))).Kill)
}

// awaitZone returns once host n gets answers from the zone on host 53.
func (w *network) awaitZone(n int) {
	query, server := new(dns.Msg).SetQuestion(dns.Fqdn(zoneName), dns.TypeSOA), netip.AddrPortFrom(w.rloc(53), 53)
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		var reply *dns.Msg
		err := w.host(n).Do(func() (err error) { reply, err = dns.Exchange(query, server.String()); return err })
		if err == nil && len(reply.Answer) > 0 {
			return
		}
		if time.Since(start) > patience {
			w.t.Fatalf("the zone is not served: %v, %v", reply, err)
		}
	}
}

// redirected points the indexes' records at node 9, and leaves their signatures.
func redirected(zone string) string {
	return regexp.MustCompile(`(?m)^(\d+\.\S+\s+\d+\s+(?:IN\s+)?A\s+)192\.0\.2\.1$`).ReplaceAllString(zone, "${1}192.0.2.9")
}

// knowsServers reports whether all four indexes have exactly these servers.
func knowsServers(servers ...netip.Addr) func(xtr.Status) bool {
	return func(s xtr.Status) bool {
		for _, index := range s.Pull.Indexes {
			if !slices.Equal(index.Servers, servers) {
				return false
			}
		}
		return len(s.Pull.Indexes) == 4
	}
}

func TestASignedZoneWorksAndAForgedChangeToItIsIgnored(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	zone, anchor := w.signedZone()
	replace := w.startKnot(zone)
	for n := 1; n <= 3; n++ {
		w.startUnbound(n, anchor)
	}
	nodes := w.startAll(3, validating)
	credulous := w.start(4, pullSection+w.askingDNS(53))
	nodes[3].await("learn the zone", knowsServers(rloc4(1), rloc4(2)))
	nodes[3].awaitMapped(eid4(1))
	nodes[3].ping(eid4(1))

	replace(redirected(zone))
	credulous.await("fall for the forgery", knowsServers(rloc4(2), rloc4(9)))
	nodes[3].awaitProblem("dnssec-refused", "signatures are wrong")
	if status := must(nodes[3].Status(t.Context())); !knowsServers(rloc4(1), rloc4(2))(status) {
		t.Errorf("it goes by %v", status.Pull.Indexes)
	}
	nodes[3].ping(eid4(2))
}

func TestWithDNSSECUnsignedAndTamperedZonesAreRefused(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name             string
		signed, anchored bool
		cause            string
	}{
		{"unsigned", false, false, "the zone is unsigned"},
		{"stripped of its signatures", false, true, "signatures are wrong, expired or missing"},
		{"tampered", true, true, "signatures are wrong, expired or missing"},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newNetwork(t)
			zone, anchor := w.signedZone()
			if !c.signed {
				zone = w.printZone(w.ownZone(2))
			}
			if !c.anchored {
				anchor = ""
			}
			w.startKnot(redirected(zone))
			w.startUnbound(3, anchor)
			n := w.start(3, validating)
			n.awaitProblem("dnssec-refused", c.cause)
			if result, err := n.Lookup(t.Context(), wire.HostEID(0, eid4(1))); err == nil {
				t.Errorf("a look-up gave %+v", result)
			}
			if status := must(n.Status(t.Context())); !knowsServers()(status) || len(status.Registrations) > 0 {
				t.Errorf("it goes by %v, and registers %v", status.Pull.Indexes, status.Registrations)
			}
		})
	}
}
