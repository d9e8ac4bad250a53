package main

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const pullSection = "[pull]\nsuffix = \"map-server.example.org\"\nmodulus = 4\n"

// ownZone has nodes 1 to count as its servers.
func (w *network) ownZone(count int) string {
	var servers []string
	for n := 1; n <= count; n++ {
		servers = append(servers, fmt.Sprintf("%q", w.rloc(n)))
	}
	return pullSection + "servers = [" + strings.Join(servers, ", ") + "]\n"
}

func (w *network) askingDNS(n int) string { return fmt.Sprintf("dns-servers = %q\n", w.rloc(n)) }

// startPull runs nodes 1 to count. The first few are the servers, and node 1 serves DNS.
func (w *network) startPull(count, servers int) map[int]node {
	w.t.Helper()
	nodes := map[int]node{1: w.start(1, w.ownZone(servers)+fmt.Sprintf("dns-listen = %q\n", w.rloc(1)))}
	for n := 2; n <= count; n++ {
		nodes[n] = w.start(n, pullSection+w.askingDNS(1))
	}
	for _, each := range nodes {
		each.awaitRegistered()
	}
	return nodes
}

func TestTheFirstPingAndA100MBTransferSucceedInAllFourFamilies(t *testing.T) {
	for outer, rloc := range map[string]func(int) netip.Addr{"IPv4": rloc4, "IPv6": rloc6} {
		for inner, eid := range map[string]func(int) netip.Addr{"IPv4": eid4, "IPv6": eid6} {
			t.Run(inner+" in "+outer, func(t *testing.T) {
				pingProgram, w := need.Program(t, "ping"), newNetwork(t)
				w.rloc = rloc
				nodes := w.startPull(3, 3)
				if output, err := nodes[2].Run(exec.Command(pingProgram, "-c1", eid(3).String())); err != nil {
					t.Fatalf("%v: %s", err, output)
				}
				transfer(t, nodes[2].Host, nodes[3].Host, eid(3), 100e6)
				for _, each := range nodes {
					if status := must(each.Status(t.Context())); !status.Devices[0].Offload || status.Drops["send-failed"]+status.Drops["device-refused"] > 0 {
						t.Errorf("got %+v and %v", status.Devices, status.Drops)
					}
				}
			})
		}
	}
}

func TestKillingEitherServerLosesNoLookup(t *testing.T) {
	for victim := 1; victim <= 2; victim++ {
		t.Run(fmt.Sprint("server ", victim), func(t *testing.T) {
			nodes := newNetwork(t).startPull(4, 2)
			nodes[victim].Kill()
			for i := range 20 {
				asker, target := 3+i%2, 4-i%2
				if result := must(nodes[asker].Lookup(t.Context(), wire.HostEID(0, eid4(target)))); fmt.Sprint(result.RLOCs) != fmt.Sprint([]netip.Addr{rloc4(target)}) {
					t.Fatalf("look-up %d: got %+v", i, result)
				}
			}
			nodes[3].ping(eid4(4), eid6(4), eid4(3-victim))
		})
	}
}

// startKnot serves a zone from host 53, and returns a function that replaces it.
func (w *network) startKnot(zone string) (replace func(zone string)) {
	knotd, knotc := need.Program(w.t, "knotd"), need.Program(w.t, "knotc")
	dir := must(os.MkdirTemp("", "knot")) // short, for its control socket
	w.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	config, zoneFile := filepath.Join(dir, "knot.conf"), filepath.Join(dir, "zone")
	check(w.t, os.WriteFile(zoneFile, []byte(zone), 0o600))
	check(w.t, os.WriteFile(config, fmt.Appendf(nil, "server:\n  rundir: %[1]s\n  listen: %[2]v@53\ndatabase:\n  storage: %[1]s\n"+
		"zone:\n  - domain: map-server.example.org\n    file: %[3]s\n    semantic-checks: on\n", dir, w.rloc(53), zoneFile), 0o600))
	w.t.Cleanup(must(w.host(53).Start(exec.Command(knotd, "-c", config))).Kill)
	return func(zone string) {
		check(w.t, os.WriteFile(zoneFile, []byte(zone), 0o600))
		if output, err := w.host(53).Run(exec.Command(knotc, "-c", config, "-b", "zone-reload")); err != nil {
			w.t.Fatalf("%v: %s", err, output)
		}
	}
}

func (w *network) printZone(settings string, flags ...string) string {
	zone, code := w.configure(53, settings).decent(append([]string{"zone"}, flags...)...)
	if code != 0 {
		w.t.Fatal(zone)
	}
	return zone
}

func TestTheNetworkRunsWithKnotAndFollowsAChangedRecord(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	const brief = "dns-refresh = \"1s\"\n" // the TTL of the printed records
	replace := w.startKnot(w.printZone(w.ownZone(2) + brief))
	nodes := w.startAll(3, pullSection+w.askingDNS(53))
	nodes[1].ping(eid4(2), eid6(3))
	nodes[3].await("hold nothing", func(s xtr.Status) bool { return s.MappingCount == 0 })

	replace(w.printZone(pullSection+brief+"servers = \"192.0.2.3\"", "--serial", "2"))
	for n, want := range map[int]int{1: 0, 2: 0, 3: 6} {
		nodes[n].await("follow the zone", func(s xtr.Status) bool { return len(withoutNames(s.Mappings)) == want })
	}
	nodes[2].ping(eid4(3), eid6(1))
}

func TestAnOutsideRouterReachesEveryMemberThroughOne(t *testing.T) {
	for _, proxy := range []bool{true, false} {
		t.Run(fmt.Sprint("proxy replies ", proxy), func(t *testing.T) {
			w := newNetwork(t)
			w.start(1, w.ownZone(3)+"[[site]]\nname = \"branch\"\nkey = \"its own\"\neids = \"10.77.0.8/29\"")
			members := []node{w.start(2, w.ownZone(3)), w.start(3, w.ownZone(3))}
			outside := w.start(9, fmt.Sprintf("eids = %q\n[provider]\nmap-servers = \"192.0.2.1\"\nkey = \"its own\"\nproxy-reply = %v", eid4(9), proxy))
			for _, each := range append(members, outside) {
				each.awaitRegistered()
			}
			members[0].awaitMapped(eid4(9))
			outside.ping(eid4(1), eid4(2))
			members[1].ping(eid4(9))
		})
	}
}

func (n node) awaitMapped(eid netip.Addr) {
	n.t.Helper()
	n.await("find "+eid.String(), func(xtr.Status) bool {
		result, _ := n.Lookup(n.t.Context(), wire.HostEID(0, eid))
		return result.Mapped
	})
}

func TestTsharkFindsNothingWrongInWhatNodesSend(t *testing.T) {
	need.Program(t, "tshark")
	for name, system := range map[string]string{"pull": "", "push": pushSection + "seeds = \"192.0.2.1\"\n"} {
		t.Run(name, func(t *testing.T) {
			w := newNetwork(t)
			if system == "" {
				system = w.ownZone(2)
			}
			tap, lookout := sniff(t, w.host(1), "eth0"), sniff(t, w.host(1), "eth0")
			first := w.start(1, system)
			second := w.start(2, "rlocs = [\"192.0.2.2\", \"2001:db8::2\"]\noverlay = [\"10.77.0.0/16\", \"fd00:77::/64\", \"[7]10.78.0.0/16\"]\n"+
				"eids = [\"10.77.0.2\", \"fd00:77::2\", \"[7]10.78.0.2\", \"'name'\", \"02:00:00:00:00:02\", \"(10.77.0.1,233.252.9.9)\"]\n"+system)
			third := w.start(3, system)
			third.awaitRegistered()
			third.awaitMapped(eid4(1))
			third.awaitMapped(eid6(1))
			third.ping(eid4(1), eid6(1))
			for _, query := range []string{"'name'", "02:00:00:00:00:02", "(10.77.0.1,233.252.9.9)", "10.77.9.9", "[7]10.78.0.2", "fd00:77::2"} {
				third.decent("lookup", query)
				third.decent("lookup", query)
			}
			first.Kill()
			first.up()
			first.await("get its mappings back", func(s xtr.Status) bool { return strings.Contains(held(s.Mappings), "10.77.0.3/32") })
			first.await("see a Map-Notify-Ack", func(xtr.Status) bool { // in push, once it subscribes to the member list
				return slices.ContainsFunc(lookout.datagrams(wire.ControlPort), func(d datagram) bool { return wire.TypeOf(d.payload) == wire.TypeMapNotifyAck })
			})
			check(t, second.Stop())
			check(t, third.Stop())

			types := map[string]int{}
			for i, frame := range dissect(t, tap.save(), "lisp.type", "lisp-data", "_ws.malformed", "_ws.expert.message", "lisp.mreq.flags.probe", "lisp.mrep.flags.probe", "lisp.lcaf.type", "udp.port") {
				if frame["lisp.type"] == "" && frame["lisp-data"] == "" {
					continue
				}
				types[frame["lisp.type"]]++
				// tshark knows neither the Map-Notify-Ack nor the key exchange of RFC 8061.
				unknown := frame["lisp.type"] == "5" || frame["lisp.mreq.flags.probe"] == "1" && strings.Contains(frame["_ws.expert.message"], "16387") ||
					frame["lisp.mrep.flags.probe"] == "1" && frame["lisp.lcaf.type"] == "11"
				// It goes by the lower port, so it takes an Info-Reply to the data port for data.
				unknown = unknown || frame["udp.port"] == "4342,4341" && frame["_ws.expert.message"] == "Invalid flag combination: if E is set, N MUST be set"
				if frame["_ws.malformed"] != "" || frame["_ws.expert.message"] != "" && !unknown {
					t.Errorf("frame %d: %v", i+1, frame)
				}
			}
			if t.Log(types); types[""] == 0 || types["3"] == 0 || types["4"] == 0 || types["5"] == 0 || types["8"] == 0 || name == "pull" && types["2"] == 0 {
				t.Error("a kind of message is missing")
			}
		})
	}
}
