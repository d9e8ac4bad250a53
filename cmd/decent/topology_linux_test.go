package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
)

// on returns the addresses of host n on routed subnet number s.
func on4(s, n int) netip.Addr { return addr(fmt.Sprintf("198.18.%d.%d", s, n)) }
func on6(s, n int) netip.Addr { return addr(fmt.Sprintf("2001:db8:%d::%d", s, n)) }

var families = map[string]func(s, n int) netip.Addr{"IPv4": on4, "IPv6": on6}

func (w *network) forwarding(h *lab.Host) *lab.Host {
	check(w.t, errors.Join(h.Sysctl("net.ipv4.ip_forward", "1"), h.Sysctl("net.ipv6.conf.all.forwarding", "1"),
		h.Sysctl("net.ipv4.icmp_ratelimit", "0"), h.Sysctl("net.ipv6.icmp.ratelimit", "0")))
	return h
}

// router makes host n, which forwards, and has no link yet.
func (w *network) router(n int) { w.forwarding(w.bareHost(n)) }

// subnet makes subnet s, with these hosts on it.
func (w *network) subnet(s, mtu int, members ...int) *lab.LAN {
	lan := must(w.lab.AddLAN(mtu))
	for _, n := range members {
		if w.hosts[n] == nil {
			w.bareHost(n)
		}
		check(w.t, lan.Attach(w.hosts[n], netip.PrefixFrom(on4(s, n), 24), netip.PrefixFrom(on6(s, n), 64)))
	}
	return lan
}

// gateway gives host n default routes through a router on subnet s.
func (w *network) gateway(n, s, router int) {
	check(w.t, errors.Join(w.hosts[n].AddRoute(prefix("0.0.0.0/0"), on4(s, router)), w.hosts[n].AddRoute(prefix("::/0"), on6(s, router))))
}

// chain links host 1 to host 2 through the routers 51 and 52, on subnets 1, 3 and 2.
// Node n's RLOC is on subnet n.
func (w *network) chain(middleMTU int, on func(s, n int) netip.Addr) {
	w.router(51)
	w.router(52)
	w.subnet(1, 1500, 1, 51)
	w.subnet(3, middleMTU, 51, 52)
	w.subnet(2, 1500, 2, 52)
	for _, hop := range [][3]int{{1, 1, 51}, {51, 3, 52}, {52, 3, 51}, {2, 2, 52}} {
		w.gateway(hop[0], hop[1], hop[2])
	}
	w.rloc = func(n int) netip.Addr { return on(n, n) }
}

// behind makes host n, with this address, on a LAN of its own behind some gateways.
// They have the next addresses, and the first is its default route.
func (w *network) behind(n int, own string, gateways ...*lab.Host) *lab.Host {
	lan, h, at := must(w.lab.AddLAN(1500)), w.bareHost(n), prefix(own)
	check(w.t, lan.Attach(h, at))
	next := at.Addr()
	for _, gateway := range gateways {
		next = next.Next()
		check(w.t, lan.Attach(w.forwarding(gateway), netip.PrefixFrom(next, at.Bits())))
	}
	check(w.t, h.AddRoute(netip.PrefixFrom(at.Addr(), 0).Masked(), at.Addr().Next()))
	return h
}

// run runs a program on a host, and returns what it printed.
func run(t *testing.T, h *lab.Host, name string, args ...string) string {
	t.Helper()
	output, err := h.Run(exec.Command(need.Program(t, name), args...))
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, output)
	}
	return output
}

// firewall adds a rule to one of a host's hooks.
func firewall(t *testing.T, h *lab.Host, hook, rule string) {
	t.Helper()
	run(t, h, "nft", fmt.Sprintf("add table inet lab; add chain inet lab %s { type filter hook %[1]s priority 0; }; add rule inet lab %[1]s %s", hook, rule))
}
