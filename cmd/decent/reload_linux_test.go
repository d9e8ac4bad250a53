package main

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/xtr"
)

// refuses gives a running node settings that it should turn down, and then restores its file.
func (n node) refuses(change func(string) string, naming string) {
	n.t.Helper()
	before := must(os.ReadFile(n.File))
	check(n.t, os.WriteFile(n.File, []byte(change(string(before))), 0o600))
	check(n.t, n.Signal(syscall.SIGHUP))
	n.await("refuse", func(xtr.Status) bool { return strings.Contains(n.Output(), naming) })
	check(n.t, os.WriteFile(n.File, before, 0o600))
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func TestAConnectionGoesOnThroughReloads(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	nodes := w.startPush(2, w.seeded(1)+"[tunnel]\nmtu = 1360\n")
	a, b := nodes[1], nodes[2]
	talk, device := converse(t, a.Host, b.Host, eid4(2)), must(b.Netlink.LinkByName("lisp0")).Attrs().Index
	through := func(what string, change func(string) string) {
		talk.survives(what, patience, func() { b.reload(change) })
	}

	through("a new MTU", replacing("mtu = 1360", "mtu = 1300\noffload = false"))
	if now := must(b.Netlink.LinkByName("lisp0")).Attrs(); now.Index != device || now.MTU != 1300 {
		t.Errorf("the device is %+v", now)
	}
	transfer(t, b.Host, a.Host, eid4(1), 1e6)

	through("other EIDs", replacing(eid6(2).String(), eid4(20).String(), "offload = false", ""))
	a.awaitMapped(eid4(20))
	a.ping(eid4(20))
	a.wantUnreachable(eid6(2))
	through("another overlay", replacing("10.77.0.0/16", "10.76.0.0/15"))
	if state := hostState(b.Host); strings.Contains(state, "10.77.0.0/16") || strings.Contains(state, eid6(2).String()) || !strings.Contains(state, "10.76.0.0/15") {
		t.Errorf("the host has\n%s", state)
	}

	before := hostState(b.Host)
	talk.survives("refused settings", patience, func() {
		b.refuses(replacing("mtu = 1300", "mtuu = 1300"), "mtuu")
		b.refuses(replacing(fmt.Sprintf("%q", rloc4(2)), `"192.0.2.99"`), "192.0.2.99 is not an address of this host")
		b.refuses(replacing(`"10.76.0.0/15"`, `"10.76.0.0/15", "10.1.0.0/16", "2001:db8:7::/64"`, eid4(20).String(), eid4(21).String(), "[tunnel]", "[tunnel]\ndevice = \"eth0\""), "eth0")
	})
	if after := hostState(b.Host); strings.Count(after, "\n") != strings.Count(before, "\n") || strings.Contains(after, eid4(21).String()) {
		t.Errorf("the host had\n%s\nand has\n%s", before, after)
	}
	transfer(t, a.Host, b.Host, eid4(20), 1e6)
	if drops := must(b.Status(t.Context())).Drops; drops["unknown-key"] > 0 {
		t.Errorf("it has lost its keys: %v", drops)
	}
}

func TestAnApplicationStaysInItsGroupThroughAReload(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	nodes, group := w.startPush(2, w.seeded(1)+multicastRoutes), addr("239.1.1.1")
	receiver := nodes[2].join(netip.Addr{}, group)
	nodes[1].awaitReceivers(group, 1)
	time.Sleep(time.Second) // the host repeats its report within that
	nodes[2].reload(replacing("[tunnel]", "[tunnel]\nmtu = 1300"))
	nodes[2].ping(eid4(1))
	wantEachOnce(t, listenUDP(t, w.host(1), eid4(1), 0), group, receiver)
	check(t, receiver.Close())
	nodes[1].awaitReceivers(group, 0)
}
