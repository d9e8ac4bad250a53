package xtr

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/names"
	"github.com/lisp-decent/lisp-decent/xtr/internal/routes"
)

// hostProblems reports settings of the host that defeat the configuration. The node
// does not change them, since they affect more than its own traffic.
func (c *Config) hostProblems() []decent.Problem {
	var forwarded []netip.Prefix
	for _, in := range c.instances() {
		if in.Namespace != "" {
			continue
		}
		forwarded = slices.Concat(forwarded, slices.DeleteFunc(in.EIDs, netip.Prefix.IsSingleIP), in.ServePETR)
		if c.Proxy.ServePITR {
			forwarded = append(forwarded, in.Overlay...)
		}
	}
	var problems []decent.Problem
	for _, setting := range []string{"net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"} {
		i := slices.IndexFunc(forwarded, func(p netip.Prefix) bool { return p.Addr().Is4() == strings.Contains(setting, "ipv4") })
		if i >= 0 && sysctl(setting) == "0" {
			problems = append(problems, decent.Problem{
				Code: "forwarding-off", Message: fmt.Sprintf("this node is a router for %v, but its host does not forward packets", forwarded[i]),
				Fix: "run: sysctl -w " + setting + "=1",
			})
		}
	}
	const filter = "net.ipv4.conf.all.rp_filter"
	if slices.Contains(c.tunnelRoutes(), netip.PrefixFrom(netip.IPv4Unspecified(), 0)) && sysctl(filter) == "1" {
		problems = append(problems, decent.Problem{
			Code: "strict-reverse-path", Message: "the default route leads into the tunnel, so the host's strict filter drops other nodes' packets",
			Fix: "run: sysctl -w " + filter + "=2",
		})
	}
	return problems
}

func sysctl(name string) string {
	value, _ := os.ReadFile("/proc/sys/" + strings.ReplaceAll(name, ".", "/")) // unknown is no problem
	return strings.TrimSpace(string(value))
}

// routeProblems reports what keeps overlay addresses from the tunnel, such as a route that
// a container tool or another VPN has added since the node started.
func (n *engine) routeProblems() (problems []decent.Problem) {
	faults := n.routes.Faults(func() (wanted []routes.Wanted) {
		for _, in := range n.config.instances() {
			unicast := slices.DeleteFunc(in.Routes, func(p netip.Prefix) bool { return p.Addr().IsMulticast() })
			wanted = append(wanted, routes.Wanted{Device: in.Device, Namespace: in.Namespace, Prefixes: unicast, Own: slices.Concat(in.EIDs, in.ServePETR)})
		}
		return wanted
	})
	for _, f := range faults {
		switch {
		case f.Rival == "":
			problems = append(problems, decent.Problem{
				Code: "route-missing", Message: fmt.Sprintf("the route of %v into %s is gone, so that traffic misses the tunnel", f.Lost, f.Device),
				Fix: "restart the node, and keep network managers away from " + f.Device,
			})
		// An overlay may cover the underlay, whose own subnet must then win.
		case !slices.ContainsFunc(n.endpoint.Bound(), f.Lost.Contains) || n.hasMappingIn(f.Lost):
			problems = append(problems, decent.Problem{
				Code: "route-clash", Message: fmt.Sprintf("this host's route %q takes the overlay's %v away from %s", f.Rival, f.Lost, f.Device),
				Fix: "remove that route, or give that network or the overlay another range",
			})
		}
	}
	return problems
}

// hasMappingIn reports whether this node, or one that it knows of, has an address in a prefix.
func (n *engine) hasMappingIn(prefix netip.Prefix) bool {
	return slices.ContainsFunc(append(n.names.directory.Known(nil), n.self()), func(node names.Node) bool {
		return slices.ContainsFunc(node.Addresses, func(eid wire.EID) bool { return prefix.Contains(eid.Prefix().Addr()) })
	})
}
