package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// Other files provoke the faults that belong to their subjects: a wrong key, a different
// modulus, failing DNS and forwarding that is off.

func TestStatusNamesABlockedPort(t *testing.T) {
	for ports, want := range map[string]struct {
		at           int
		code, naming string
	}{
		"4341":      {2, "port-blocked", "the seed 192.0.2.1 answers on UDP port 4342 but not on 4341"},
		"4342":      {1, "port-blocked", "a firewall keeps others from UDP port 4342 of 192.0.2.1"},
		"4341-4342": {2, "server-silent", "is behind a firewall"},
	} {
		t.Run(ports, func(t *testing.T) {
			w := newNetwork(t)
			firewall(t, w.host(1), "input", "udp dport "+ports+" drop")
			nodes := map[int]node{1: w.start(1, w.seeded(1)), 2: w.start(2, w.seeded(1))}
			nodes[want.at].awaitProblem(want.code, want.naming)
		})
	}
}

func TestStatusNamesADeadSeed(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(2, w.seeded(1))
	nodes[1].Kill()
	w.start(3, w.seeded(1)).awaitProblem("server-silent", "the seed 192.0.2.1 has never confirmed")
	// With nothing to register, it would notice only at its next check.
	nodes[2].reload(strings.NewReplacer("10.77.0.2", "10.77.0.20").Replace)
	nodes[2].awaitProblem("server-silent", "the seed 192.0.2.1")
}

func TestStatusNamesARouteThatClashesOrIsMissing(t *testing.T) {
	w := newNetwork(t)
	n := w.start(1, "")
	check(t, n.AddRoute(prefix("10.77.0.0/24"), rloc4(254)))
	n.awaitProblem("route-clash", "10.77.0.0/24")
	run(t, n.Host, "ip", "route", "del", "10.77.0.0/24")
	run(t, n.Host, "ip", "route", "del", "10.77.0.0/16")
	n.awaitProblem("route-missing", "10.77.0.0/16")
}

func TestPingShowsThePathOrSaysWhatToLookAt(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(2, w.seeded(1))
	nodes[1].await("learn the name", func(s xtr.Status) bool { return s.NodeCount == 2 })
	for _, target := range []string{"h2", "H2.decent.internal.", "10.77.0.2"} {
		if output, code := nodes[1].decent("ping", target, "-n", "1"); code != 0 || !strings.Contains(output, "reply from h2 (10.77.0.2)") || !strings.Contains(output, "direct to 192.0.2.2:4341") {
			t.Errorf("%s: exit %d:\n%s", target, code, output)
		}
	}
	nodes[1].wantFailure("no node of this network", "ping", "nobody")
	firewall(t, w.host(2), "input", "iifname lisp0 drop")
	nodes[1].wantFailure("its firewall", "ping", "h2", "-n", "1")
}

// onTerminal returns what a command prints on a pseudo-terminal.
func (n node) onTerminal(env string, args ...string) string {
	master := must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	defer master.Close()
	check(n.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	cmd := n.Command(args...)
	cmd.Stdout, cmd.Env = terminal, []string{"TERM=xterm", env}
	check(n.t, errors.Join(cmd.Start(), terminal.Close()))
	output, _ := io.ReadAll(master) // it ends with an error when the command does
	check(n.t, cmd.Wait())
	return string(output)
}

// startHostile makes node n register a name that would clear a terminal, and run a script
// in a careless page. It runs in this process, since no configuration file can say that.
func (w *network) startHostile(n int) {
	config := must(xtr.LoadConfig(w.configure(n, "eids = []\n"+w.seeded(1)+mappingOnly).File))
	hostile := inside(w.t, w.host(n), func() (*xtr.Node, error) { return xtr.Start(config, xtr.Options{}) })
	hostile.System().Register(store.Registration{Proxy: true, Record: wire.Record{
		EID: wire.NameEID(0, "<img src=x onerror=alert(1)>\x1b[2J"), TTL: 10, Locators: []wire.Locator{{Address: wire.IP{Addr: rloc4(n)}}},
	}})
}

func TestColourIsOnlyForATerminalAndWhatPeersChoseStaysText(t *testing.T) {
	w := newNetwork(t)
	n := w.start(1, w.seeded(1))
	w.startHostile(2)
	n.await("hold the name", func(s xtr.Status) bool { return strings.Contains(held(s.Mappings), "onerror") })
	piped, _ := n.decent("status", "--all")
	for _, output := range []string{piped, n.onTerminal("NO_COLOR=1", "status", "--all")} {
		if strings.Contains(output, "\x1b") || !strings.Contains(output, "onerror") {
			t.Errorf("got %q", output)
		}
	}
	if output := n.onTerminal("NO_COLOR=", "status", "--all"); !strings.Contains(output, "\x1b[01mh1\x1b[0m") || strings.Contains(output, "\x1b[2J") {
		t.Errorf("on a terminal, got %q", output)
	}
}
