package xtr_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// The tests of this package run whole nodes on the in-memory network, in simulated
// time. A test also fails if a goroutine outlives it.

const (
	networkKey = "a long shared secret"
	// answersAll lets the tests' routers look up, which have no key.
	answersAll = "lookups-from = \"192.0.2.0/24\"\n"
	oneWay     = 5 * time.Millisecond
	// warmUp is longer than a pull server takes to trust its store.
	warmUp = 80 * time.Second
)

var (
	eid  = wire.MustParseEID
	addr = netip.MustParseAddr
)

// rloc returns the address of node n.
func rloc(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}) }

// host returns the EID of node n.
func host(n int) string { return fmt.Sprintf("10.77.%d.%d", n/256, n%256) }

// tester is what *testing.T and *rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

type world struct {
	t   tester
	net *decenttest.Network
	dns *decenttest.DNS
}

func newWorld(t tester, seed uint64) *world {
	w := &world{t, decenttest.NewNetwork(seed), new(decenttest.DNS)}
	w.net.SetFaults(decenttest.Faults{Delay: oneWay})
	return w
}

func simulate(t *testing.T, test func(t *testing.T, w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newWorld(t, 1)) })
}

func loadConfig(text string) (xtr.Config, error) {
	dir, err := os.MkdirTemp("", "config")
	if err != nil {
		return xtr.Config{}, err
	}
	defer os.RemoveAll(dir)
	file := filepath.Join(dir, "decent.toml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		return xtr.Config{}, err
	}
	return xtr.LoadConfig(file)
}

type node struct {
	*xtr.Node
	w      *world
	config xtr.Config
	disk   *decenttest.Disk
	link   *link
	via    decent.Network // if not the world's own
	log    *slog.Logger   // or nil
}

// start runs node n without a tunnel device. Unless its settings say otherwise, it
// has the network's key, its own name, RLOC and EID, and the overlay 10.77.0.0/16.
func (w *world) start(n int, settings string) *node {
	w.t.Helper()
	started := w.prepare(n, settings)
	started.restart()
	return started
}

func (w *world) prepare(n int, settings string) *node {
	w.t.Helper()
	top, _, _ := strings.Cut("\n"+settings, "\n[")
	for key, value := range map[string]string{"name": fmt.Sprint("n", n), "key": networkKey, "rlocs": rloc(n).String(), "eids": host(n), "overlay": "10.77.0.0/16"} {
		if !strings.Contains(top, "\n"+key+" = ") {
			settings = fmt.Sprintf("%s = %q\n%s", key, value, settings)
		}
	}
	config, err := loadConfig(settings + "\n[tunnel]\ndevice = \"none\"\n")
	if err != nil {
		w.t.Fatalf("%v", err)
	}
	return &node{w: w, config: config, disk: new(decenttest.Disk)}
}

// restart runs the node again, with what is on its disk.
func (n *node) restart() {
	n.w.t.Helper()
	n.link = &link{Network: cmp.Or[decent.Network](n.via, n.w.net)}
	running, err := xtr.Start(n.config, xtr.Options{Network: n.link, DNS: n.w.dns, Storage: n.disk, Log: n.log})
	if err != nil {
		n.w.t.Fatalf("%v", err)
	}
	n.Node = running
	n.w.t.Cleanup(func() { _ = running.Close() })
}

// crash ends the node without another packet or write.
func (n *node) crash() {
	n.link.cut.Store(true)
	n.disk = n.disk.Clone()
	_ = n.Close()
}

func (n *node) stop() {
	n.w.t.Helper()
	if err := n.Close(); err != nil {
		n.w.t.Fatalf("%v", err)
	}
}

// ask returns a look-up's result as text: "EID -> RLOCs" or "EID action TTL".
func (n *node) ask(query string) string {
	result, err := n.Lookup(context.Background(), eid(query))
	switch {
	case err != nil:
		return err.Error()
	case result.Mapped:
		return fmt.Sprintf("%v -> %v", result.EID, result.RLOCs)
	default:
		return fmt.Sprintf("%v %s %d", result.EID, result.Action, result.TTLMinutes)
	}
}

func (n *node) wantAnswer(query, want string) {
	n.w.t.Helper()
	if got := n.ask(query); got != want {
		n.w.t.Fatalf("%v looks up %s: got %q, want %q", n.config.RLOCs, query, got, want)
	}
}

// wantFinds checks that the node resolves the EIDs of these nodes.
func (n *node) wantFinds(others ...int) {
	n.w.t.Helper()
	for _, other := range others {
		n.wantAnswer(host(other), fmt.Sprintf("%s/32 -> [%v]", host(other), rloc(other)))
	}
}

// held returns the node's store as text, less the nodes' own names.
func (n *node) held() string { return describeMappings(n.Status().Mappings) }

var nodeName = regexp.MustCompile(`^(n\d+$|@)`)

func describeMappings(mappings []xtr.Mapping) string {
	var lines []string
	for _, m := range mappings {
		if !nodeName.MatchString(m.EID.Name()) {
			lines = append(lines, fmt.Sprintf("%v -> %v", m.EID, m.RLOCs))
		}
	}
	return strings.Join(lines, "; ")
}

func (n *node) holds(text string) bool {
	return slices.ContainsFunc(n.Status().Mappings, func(m xtr.Mapping) bool { return m.EID == eid(text) })
}

func (n *node) wantHeld(want string) {
	n.w.t.Helper()
	if got := n.held(); got != want {
		n.w.t.Fatalf("%v holds %q, want %q", n.config.RLOCs, got, want)
	}
}

func (n *node) wantProblem(code, naming string) {
	n.w.t.Helper()
	problems := n.Status().Problems
	if !slices.ContainsFunc(problems, func(p decent.Problem) bool { return p.Code == code && strings.Contains(p.Message, naming) }) {
		n.w.t.Fatalf("%v has no problem %q naming %q, only %v", n.config.RLOCs, code, naming, problems)
	}
}

func (n *node) wantNoProblem() {
	n.w.t.Helper()
	if problems := n.Status().Problems; len(problems) > 0 {
		n.w.t.Fatalf("%v has the problems %v", n.config.RLOCs, problems)
	}
}

func (n *node) wantDrops(reason decent.Reason, want uint64) {
	n.w.t.Helper()
	if drops := n.Status().Drops; drops[reason] != want {
		n.w.t.Fatalf("want %d drops for %s, got %v", want, reason, drops)
	}
}

// within fails unless the condition comes to hold in this much simulated time.
func (w *world) within(limit time.Duration, what string, holds func() bool) {
	w.t.Helper()
	for start := time.Now(); !holds(); time.Sleep(limit / 20) {
		if time.Since(start) >= limit {
			w.t.Fatalf("not within %v: %s", limit, what)
		}
	}
}
