package xtr_test

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func TestInvalidPullSettingsAreRefusedAndChangeNothing(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		n, invalid := w.start(1, pullSection), w.section("modulus = 2")
		invalid.Modulus = -2
		if err := n.reloadPull(invalid); err == nil || !strings.Contains(err.Error(), "pull.modulus: write a number") {
			t.Errorf("got %v", err)
		}
		n.wantModulus(4)
	})
}

func TestWhatAReloadLeavesAtAFormerServerIsStillWithdrawnThere(t *testing.T) {
	for name, end := range map[string]func(*node){
		"stop":   (*node).stop,
		"reload": func(n *node) { n.mustChange(func(c *xtr.Config) { c.EIDs = nil }) },
		"call":   func(n *node) { n.System().Register(decent.Withdrawal(registration(host(2), rloc(2)))) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(_ *testing.T, w *world) {
				members := w.startAll(3, pullSection+listing(1))
				time.Sleep(time.Second)
				members[2].mustChange(func(c *xtr.Config) { c.Pull = w.section("modulus = 4\n" + listing(3)); newLookupRate(c) })
				members[2].mustChange(newLookupRate)
				time.Sleep(decent.RegisterInterval)
				members[3].wantFinds(2)
				end(members[2])
				time.Sleep(time.Second)
				members[3].wantUnmapped(host(2))
			})
		})
	}
}

// occupyPort holds a loopback port until it is released.
func occupyPort(t *testing.T) (port netip.AddrPort, release func()) {
	server, err := newWorld(t, 1).zone("modulus = 9\n"+listing(1)).Serve(netip.MustParseAddrPort("127.0.0.1:0"), net.ListenConfig{})
	if err != nil {
		t.Fatal(err)
	}
	return server.Addr(), func() { _ = server.Close() }
}

// The zone is served on real sockets, so this runs in real time.
func TestAReloadChangesTheServedZoneAndWhereItIsServed(t *testing.T) {
	w := newWorld(t, 1)
	first, releaseFirst := occupyPort(t)
	second, releaseSecond := occupyPort(t)
	serving := func(modulus int, at netip.AddrPort) string {
		return fmt.Sprintf("modulus = %d\ndns-listen = %q\n%s", modulus, at, listing(1))
	}
	wantServed := func(modulus int, at netip.AddrPort) {
		t.Helper()
		read := w.section(fmt.Sprintf("dns-servers = %q", at))
		if err := read.ReadZone(t.Context()); read.Modulus != modulus {
			t.Fatalf("%v serves the modulus %d, want %d; %v", at, read.Modulus, modulus, err)
		}
	}
	releaseFirst()
	server, client := w.start(1, suffixOnly+serving(4, first)), w.start(2, pullSection+listing(1))
	server.restartWithoutDNS()
	client.restartWithoutDNS()
	wantServed(4, first)

	server.reload(serving(6, first))
	wantServed(6, first)
	client.reload(fmt.Sprintf("dns-servers = %q", first))
	w.within(10*time.Second, "the client turns to DNS", func() bool { return client.Status().Pull.Modulus == 6 })

	if err := server.reloadPull(w.section(serving(7, second))); err == nil || !strings.Contains(err.Error(), "is in use") {
		t.Errorf("got %v", err)
	}
	server.wantModulus(6)
	wantServed(6, first)

	releaseSecond()
	server.reload(serving(7, second))
	wantServed(7, second)
	wantServed(0, first)

	client.reload("modulus = 7\n" + listing(1))
	client.wantModulus(7)
	client.wantNoProblem()
}
