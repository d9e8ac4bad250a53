package xtr

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent"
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
