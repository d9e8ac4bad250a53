package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/lisp-decent/lisp-decent/cmd/internal/echo"
	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func (n node) wantUnreachable(to netip.Addr) {
	n.t.Helper()
	if _, err := n.Ping(to, patience); !errors.Is(err, echo.ErrUnreachable) {
		n.t.Fatalf("got %v, want an ICMP unreachable", err)
	}
}

// hostState lists a host's links, addresses, routes and rules.
func hostState(h *lab.Host) string {
	var state strings.Builder
	for _, link := range must(h.Netlink.LinkList()) {
		fmt.Fprintln(&state, link.Attrs().Name, must(h.Netlink.AddrList(link, netlink.FAMILY_V4)))
	}
	for _, route := range must(h.Netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)) {
		if route.Type == syscall.RTN_UNICAST && !route.Dst.IP.IsLinkLocalUnicast() {
			fmt.Fprintln(&state, route)
		}
	}
	fmt.Fprintln(&state, must(h.Netlink.RuleList(netlink.FAMILY_ALL)))
	return state.String()
}

func TestANodeLeavesItsHostAsItFoundIt(t *testing.T) {
	w := newNetwork(t)
	before := hostState(w.host(1))
	for name, end := range map[string]func(node){"stopped": func(n node) { check(t, n.Stop()) }, "killed": node.Kill} {
		n := w.start(1, "")
		if during := hostState(n.Host); !strings.Contains(during, "lisp0 [10.77.0.1/32") || !strings.Contains(during, "fd00:77::/64") {
			t.Errorf("while it runs, the host has\n%s", during)
		}
		if end(n); hostState(n.Host) != before {
			t.Errorf("once it is %s, the host has\n%s", name, hostState(n.Host))
		}
	}
}

func TestAnUnmappedAddressIsUnreachableAndNeverLeaks(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPull(2, 2)
	check(t, errors.Join(nodes[1].AddRoute(prefix("0.0.0.0/0"), rloc4(2)), nodes[1].AddRoute(prefix("::/0"), rloc6(2))))
	tap := sniff(t, nodes[1].Host, "eth0")
	nodes[1].wantUnreachable(eid4(3))
	nodes[1].wantUnreachable(eid6(3))
	for _, frame := range tap.frames() {
		if d, ok := parseDatagram(frame); (!ok || d.to.Port() == wire.DataPort) && (strings.Contains(string(frame), string(eid4(3).AsSlice())) || strings.Contains(string(frame), string(eid6(3).AsSlice()))) {
			t.Errorf("the underlay saw %x", frame)
		}
	}
}

func TestBadDataPacketsAreDroppedAndCountedByReason(t *testing.T) {
	w := newNetwork(t)
	n, _ := w.startPair(w.seeded(1)+inClear, w.seeded(1)+inClear)
	sender := listenUDP(t, w.host(2), rloc4(2), 0)
	to := func(header wire.DataHeader, eid netip.Addr) []byte {
		return must(wire.Datagram{From: netip.AddrPortFrom(eid4(2), 9), To: netip.AddrPortFrom(eid, 9)}.AppendBinary(header.Append(nil)))
	}
	for reason, packet := range map[decent.Reason][]byte{
		"truncated":        {},
		"bad-inner-packet": to(wire.DataHeader{}, eid4(1))[:30],
		"not-our-eid":      to(wire.DataHeader{}, rloc4(1)),
		"unknown-instance": to(wire.DataHeader{HasInstance: true, Instance: 5}, eid4(1)),
		"bad-group-packet": to(wire.DataHeader{HasInstance: true, Instance: wire.ControlInstance}, eid4(1)),
		"unknown-key":      to(wire.DataHeader{KeyID: 1}, eid4(1)),
	} {
		must(sender.WriteToUDPAddrPort(packet, netip.AddrPortFrom(rloc4(1), wire.DataPort)))
		n.awaitDrop(reason)
	}
	if output, _ := n.decent("status", "--all"); !regexp.MustCompile(`not-our-eid +1\n`).MatchString(output) {
		t.Errorf("its status is\n%s", output)
	}
}

func TestLookupAndStatusServePeopleAndScripts(t *testing.T) {
	n := newNetwork(t).startPull(2, 2)[1]
	if output, code := n.decent("lookup", "10.77.0.2"); code != 0 || !strings.Contains(output, "192.0.2.2  priority 1") {
		t.Errorf("exit %d:\n%s", code, output)
	}
	var result xtr.LookupResult
	output, code := n.decent("lookup", "10.77.0.9", "--json")
	if check(t, json.Unmarshal([]byte(output), &result)); code != 1 || result.Mapped || !strings.Contains(output, `"rlocs": []`) {
		t.Errorf("exit %d:\n%s", code, output)
	}
	var status xtr.Status
	output, code = n.decent("status", "--json")
	if check(t, json.Unmarshal([]byte(output), &status)); code != 0 || len(status.Pull.Indexes) != 4 || strings.Contains(output+n.Output(), "shared secret") {
		t.Errorf("exit %d:\n%s", code, output)
	}
	if strings.Count(output, "null") != strings.Count(output, `"last_seen_seconds": null`) {
		t.Errorf("an empty list is null:\n%s", output)
	}
	n.Kill()
	if output, code := n.decent("status"); code != 1 || !strings.Contains(output, "no node is running") {
		t.Errorf("exit %d:\n%s", code, output)
	}
}

func TestWithoutRLOCsANodeFindsItsOwn(t *testing.T) {
	n := newNetwork(t).start(1, "rlocs = []\n")
	if got := fmt.Sprint(must(n.Status(t.Context())).RLOCs); got != "[192.0.2.1 2001:db8::1]" {
		t.Errorf("got %s", got)
	}
}

func wantOneLine(t *testing.T, output string, err error, want string) {
	t.Helper()
	if err == nil || strings.Count(output, "\n") != 1 || !strings.Contains(output, want) {
		t.Errorf("got %v and %q; want one line with %q", err, output, want)
	}
}

func TestWhatStandsInANodesWayIsSaidInOneLine(t *testing.T) {
	w := newNetwork(t)
	running := w.start(1, "")
	listenUDP(t, w.host(2), rloc4(2), wire.DataPort)
	listenUDP(t, w.host(3), rloc4(3), 53)
	check(t, w.host(4).AddRoute(prefix("10.77.0.0/16"), rloc4(1)))
	for want, n := range map[string]node{
		"another node is running with the state-dir": running,
		"port 4342 on 192.0.2.1 is in use":           w.configure(1, ""),
		"a device named lisp0 exists already":        w.configure(1, "rlocs = \"2001:db8::1\"\n"),
		"port 4341 on 192.0.2.2 is in use":           w.configure(2, ""),
		"192.0.2.99 is not an address of this host":  w.configure(2, "rlocs = \"192.0.2.99\"\n"),
		"port 53 on 192.0.2.3 is in use":             w.configure(3, w.ownZone(3)+"dns-listen = \"192.0.2.3\""),
		"has a route to 10.77.0.0/16 already":        w.configure(4, ""),
	} {
		before := hostState(n.Host)
		output, err := n.Run(n.Command("up"))
		if wantOneLine(t, output, err, want); hostState(n.Host) != before {
			t.Errorf("%s: the host is left with\n%s", want, hostState(n.Host))
		}
	}
}

// A visitor runs decent as the user nobody, from a folder of that user's.
type visitor struct{ dir string }

func newVisitor(t *testing.T) visitor {
	t.Helper()
	if os.Geteuid() != 0 {
		need.Missing(t, "this test needs root, to become another user")
	}
	v := visitor{must(os.MkdirTemp("", "nobody"))}
	t.Cleanup(func() { _ = os.RemoveAll(v.dir) })
	check(t, os.WriteFile(filepath.Join(v.dir, "decent"), must(os.ReadFile(must(os.Executable()))), 0o755))
	check(t, os.Chmod(v.dir, 0o777))
	return v
}

func (v visitor) command(args ...string) *exec.Cmd {
	const nobody = 65534
	cmd := exec.Command(filepath.Join(v.dir, "decent"), args...)
	cmd.Dir, cmd.Env = v.dir, []string{"TMPDIR=" + v.dir}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return cmd
}

func (v visitor) up(name, settings string) *exec.Cmd {
	config := fmt.Sprintf("key = \"a long shared secret\"\nstate-dir = %q\noverlay = \"10.77.0.0/16\"\n%s", name, settings)
	file := filepath.Join(v.dir, name+".toml")
	must(0, os.WriteFile(file, []byte(config), 0o644))
	return v.command("up", "-c", file)
}

func TestWithoutPrivilegesNodesShareAHostAsMembersButGetNoTunnel(t *testing.T) {
	w, v := newNetwork(t), newVisitor(t)
	output, err := w.host(1).Run(v.up("tunnel", ""))
	wantOneLine(t, output, err, "needs root or CAP_NET_ADMIN")
	output, err = w.host(1).Run(v.up("dns", w.ownZone(1)+"dns-listen = \"192.0.2.1\"\n"+mappingOnly))
	wantOneLine(t, output, err, "port 53 needs root or CAP_NET_BIND_SERVICE")

	w.rloc = func(n int) netip.Addr { return addr(fmt.Sprintf("127.0.0.%d", n)) }
	for n := 2; n <= 3; n++ {
		must(w.host(1).Start(v.up(fmt.Sprint(n), fmt.Sprintf("rlocs = %q\n%s%s", w.rloc(n), w.seeded(2), mappingOnly))))
	}
	w.start(1, w.seeded(3)).await("meet both", func(s xtr.Status) bool { return len(s.Push.Members) == 3 })
}
