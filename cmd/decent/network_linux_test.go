package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// patience bounds a wait whose length is not what the test is about.
const patience = 30 * time.Second

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

// The addresses of host n.
func rloc4(n int) netip.Addr { return addr(fmt.Sprintf("192.0.2.%d", n)) }
func rloc6(n int) netip.Addr { return addr(fmt.Sprintf("2001:db8::%d", n)) }
func eid4(n int) netip.Addr  { return addr(fmt.Sprintf("10.77.0.%d", n)) }
func eid6(n int) netip.Addr  { return addr(fmt.Sprintf("fd00:77::%d", n)) }

// A network is a lab with one LAN, on which real nodes run.
type network struct {
	t     *testing.T
	lab   *lab.Lab
	lan   *lab.LAN
	hosts map[int]*lab.Host
	rloc  func(n int) netip.Addr
}

func newNetwork(t *testing.T) *network {
	t.Helper()
	if err := lab.Check(); err != nil {
		need.Missing(t, "this test needs root, for network namespaces and tunnel devices: %v", err)
	}
	l := must(lab.New())
	t.Cleanup(l.Close)
	return &network{t: t, lab: l, lan: must(l.AddLAN(1500)), hosts: map[int]*lab.Host{}, rloc: rloc4}
}

// host returns host n. If it is new, it is put on the LAN.
func (w *network) host(n int) *lab.Host {
	if w.hosts[n] == nil {
		check(w.t, w.lan.Attach(w.bareHost(n), netip.PrefixFrom(rloc4(n), 24), netip.PrefixFrom(rloc6(n), 64)))
	}
	return w.hosts[n]
}

// bareHost makes host n, with no link.
func (w *network) bareHost(n int) *lab.Host {
	w.hosts[n] = must(w.lab.AddHost(fmt.Sprint("h", n)))
	return w.hosts[n]
}

type node struct {
	*lab.Node
	t *testing.T
}

// configure prepares node n. Unless its settings say otherwise, it has the
// network's key and overlay, and its own RLOC and EIDs.
func (w *network) configure(n int, settings string) node {
	top, _, _ := strings.Cut("\n"+settings, "\n[")
	for key, value := range map[string]string{
		"key": `"a long shared secret"`, "overlay": `["10.77.0.0/16", "fd00:77::/64"]`,
		"rlocs": fmt.Sprintf("%q", w.rloc(n)), "eids": fmt.Sprintf("[%q, %q]", eid4(n), eid6(n)),
	} {
		if !strings.Contains(top, "\n"+key+" = ") {
			settings = key + " = " + value + "\n" + settings
		}
	}
	prepared := node{must(w.host(n).NewNode(must(exec.LookPath("decent")), w.t.TempDir(), settings)), w.t}
	w.t.Cleanup(func() {
		if prepared.Process == nil {
			return
		}
		if output := prepared.Output(); strings.Contains(output, "DATA RACE") || strings.Contains(output, "panic:") {
			w.t.Errorf("node %d printed:\n%s", n, output)
		} else if w.t.Failed() && !prepared.Exited() {
			status, _ := prepared.decent("status", "--all")
			w.t.Logf("node %d printed:\n%s%s", n, output, status)
		}
		prepared.Kill()
	})
	return prepared
}

func (w *network) start(n int, settings string) node {
	w.t.Helper()
	started := w.configure(n, settings)
	started.up()
	return started
}

// startAll runs nodes 1 to count, and returns once all are registered.
func (w *network) startAll(count int, settings string) map[int]node {
	w.t.Helper()
	nodes := map[int]node{}
	for n := 1; n <= count; n++ {
		nodes[n] = w.start(n, settings)
	}
	for _, each := range nodes {
		each.awaitRegistered()
	}
	return nodes
}

func (n node) up() {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	check(n.t, n.Up(ctx))
}

func (n node) awaitWithin(limit time.Duration, what string, wanted func(xtr.Status) bool) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), limit)
	defer cancel()
	check(n.t, n.Await(ctx, what, wanted))
}

func (n node) await(what string, wanted func(xtr.Status) bool) {
	n.t.Helper()
	n.awaitWithin(patience, what, wanted)
}

func (n node) awaitRegistered() {
	n.t.Helper()
	n.await("register", func(s xtr.Status) bool {
		confirmed := map[wire.EID]bool{}
		for _, r := range s.Registrations {
			if confirmed[r.EID] = true; r.State != decent.StateRegistered {
				return false
			}
		}
		return !slices.ContainsFunc(s.EIDs, func(eid wire.EID) bool { return !confirmed[eid] })
	})
}

func (n node) awaitProblem(code, naming string) {
	n.t.Helper()
	n.await("report "+code, func(s xtr.Status) bool {
		return slices.ContainsFunc(s.Problems, func(p decent.Problem) bool { return p.Code == code && strings.Contains(p.Message, naming) })
	})
	if printed, _ := n.decent("status"); !strings.Contains(printed, naming) {
		n.t.Errorf("its status does not name %q:\n%s", naming, printed)
	}
}

func (n node) awaitDrop(reason decent.Reason) {
	n.t.Helper()
	n.await("count a drop for "+string(reason), func(s xtr.Status) bool { return s.Drops[reason] > 0 })
}

// decent runs a command with the node's configuration, on its host.
func (n node) decent(args ...string) (output string, exitCode int) {
	output, err := n.Run(n.Command(args...))
	exitCode, _ = lab.ExitCode(err)
	return output, exitCode
}

// ping sends one echo request to each address, and expects its reply.
func (n node) ping(addrs ...netip.Addr) {
	n.t.Helper()
	ping(n.t, n.Host, addrs...)
}

func ping(t *testing.T, from *lab.Host, addrs ...netip.Addr) {
	t.Helper()
	for _, to := range addrs {
		_, err := from.Ping(to, patience)
		check(t, err)
	}
}

// isHostName tells the EIDs that every node registers for its name.
var isHostName = regexp.MustCompile(`^(h\d+$|@)`).MatchString

func withoutNames(mappings []xtr.Mapping) []xtr.Mapping {
	return slices.DeleteFunc(slices.Clone(mappings), func(m xtr.Mapping) bool { return isHostName(m.EID.Name()) })
}

func held(mappings []xtr.Mapping) string {
	var lines []string
	for _, m := range withoutNames(mappings) {
		lines = append(lines, fmt.Sprint(m.EID, m.RLOCs))
	}
	return strings.Join(lines, "; ")
}

// inside opens a socket on a host, until the test ends.
func inside[T io.Closer](t *testing.T, h *lab.Host, open func() (T, error)) (socket T) {
	t.Helper()
	check(t, h.Do(func() (err error) { socket, err = open(); return err }))
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func listenUDP(t *testing.T, h *lab.Host, local netip.Addr, port uint16) *net.UDPConn {
	t.Helper()
	conn := inside(t, h, func() (*net.UDPConn, error) {
		return net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, port)))
	})
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

// connect opens a TCP connection, and returns both its ends.
func connect(t *testing.T, from, to *lab.Host, at netip.Addr) (client, server net.Conn) {
	t.Helper()
	listener := inside(t, to, func() (net.Listener, error) { return net.Listen("tcp", netip.AddrPortFrom(at, 0).String()) })
	client = inside(t, from, func() (net.Conn, error) { return net.DialTimeout("tcp", listener.Addr().String(), patience) })
	server = must(listener.Accept())
	t.Cleanup(func() { _ = server.Close() })
	check(t, errors.Join(client.SetDeadline(time.Now().Add(4*patience)), server.SetDeadline(time.Now().Add(4*patience))))
	return client, server
}

// transfer sends random bytes over TCP, and checks that they arrive intact.
func transfer(t *testing.T, from, to *lab.Host, at netip.Addr, size int64) {
	t.Helper()
	client, server := connect(t, from, to, at)
	sent, received, done := sha256.New(), sha256.New(), make(chan error)
	go func() {
		_, err := io.CopyN(io.MultiWriter(sent, client), rand.NewChaCha8([32]byte{}), size)
		done <- errors.Join(err, client.Close())
	}()
	n, err := io.Copy(received, server)
	check(t, errors.Join(err, <-done))
	if n != size || !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		t.Fatalf("%d of %d bytes arrived, or they differ", n, size)
	}
}
