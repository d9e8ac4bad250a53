package tun

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/xtr/internal/routes"
)

// noLinkLocal is IN6_ADDR_GEN_MODE_NONE.
const noLinkLocal = 1

// Configure brings the device up, with the hosts among these EIDs and with these
// routes, in the network namespace at a path, or in this one if that is empty.
// A later call, for the same namespace, replaces them.
func (d *Device) Configure(namespace string, mtu int, eids, wanted []netip.Prefix) error {
	host, err := d.enter(namespace)
	if err != nil {
		return fmt.Errorf("move %s into the network namespace %s: %w", d.Name, namespace, err)
	}
	defer host.Close()
	link, err := host.LinkByName(d.Name)
	if err == nil {
		// With a link-local address the host would solicit routers in the tunnel.
		// This fails only where IPv6 is off.
		_ = host.LinkSetIP6AddrGenMode(link, noLinkLocal)
		err = errors.Join(host.LinkSetMTU(link, mtu), host.LinkSetUp(link))
	}
	if err != nil {
		return fmt.Errorf("set up %s: %w", d.Name, err)
	}
	hosts := slices.DeleteFunc(slices.Clone(eids), func(eid netip.Prefix) bool { return !eid.IsSingleIP() })
	wanted = routesFor(wanted)
	// The new comes before the old goes, so that no packet takes the underlay's route meanwhile.
	if err := d.addAddrs(host, link, hosts); err != nil {
		return err
	}
	if err := d.addRoutes(host, link, wanted, sources(host, hosts, eids)); err != nil {
		return err
	}
	// A removal fails only if someone else has done it.
	d.routes = slices.DeleteFunc(d.routes, func(prefix netip.Prefix) bool {
		if !slices.Contains(wanted, prefix) {
			_ = host.RouteDel(routeTo(prefix, link))
		}
		return !slices.Contains(wanted, prefix)
	})
	for _, old := range d.addrs {
		if !slices.Contains(hosts, old) {
			_ = host.AddrDel(link, &netlink.Addr{IPNet: ipNet(old)})
		}
	}
	d.addrs = hosts
	return nil
}

func (d *Device) addAddrs(host *netlink.Handle, link netlink.Link, hosts []netip.Prefix) error {
	for _, own := range hosts {
		if err := host.AddrReplace(link, &netlink.Addr{IPNet: ipNet(own), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}); err != nil {
			return fmt.Errorf("put %v on %s: %w%s", own.Addr(), d.Name, err, ipv6Hint(own.Addr(), err))
		}
		d.addrs = append(d.addrs, own)
	}
	return nil
}

func (d *Device) addRoutes(host *netlink.Handle, link netlink.Link, wanted []netip.Prefix, sources []netip.Addr) error {
	for _, prefix := range wanted {
		route, add, ours := routeTo(prefix, link), host.RouteAdd, slices.Contains(d.routes, prefix)
		if route.Src = sourceFor(prefix, sources); ours {
			add = host.RouteReplace
		}
		switch err := add(route); {
		case errors.Is(err, unix.EEXIST):
			return fmt.Errorf("this host has a route to %v already; remove it, or choose another overlay (%w)", prefix, err)
		case err != nil:
			return fmt.Errorf("route %v into %s: %w%s", prefix, d.Name, err, ipv6Hint(prefix.Addr(), err))
		case !ours:
			d.routes = append(d.routes, prefix)
		}
	}
	return nil
}

func routeTo(prefix netip.Prefix, link netlink.Link) *netlink.Route {
	route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(prefix), Scope: netlink.SCOPE_LINK}
	if prefix.Addr().Is6() && prefix.Addr().IsMulticast() {
		route.Table = unix.RT_TABLE_LOCAL // where each interface's ff00::/8 would otherwise win
	}
	return route
}

func (d *Device) enter(namespace string) (*netlink.Handle, error) {
	if namespace != "" && !d.entered {
		target, err := netns.GetFromPath(namespace)
		if err != nil {
			return nil, err
		}
		defer target.Close()
		link, err := netlink.LinkByName(d.Name)
		if err == nil {
			err = netlink.LinkSetNsFd(link, int(target))
		}
		if err != nil {
			return nil, err
		}
		d.entered = true
	}
	return routes.HandleIn(namespace)
}

func routesFor(prefixes []netip.Prefix) (all []netip.Prefix) {
	for _, prefix := range prefixes {
		all = append(all, routes.Installed(prefix)...)
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	return slices.Compact(all)
}

// sourceFor picks the address from which the host should talk to an IPv4 prefix.
// For IPv6 it picks well by itself, and would refuse an address this new.
func sourceFor(prefix netip.Prefix, addrs []netip.Addr) net.IP {
	if len(addrs) == 0 || !prefix.Addr().Is4() || prefix.Addr().IsMulticast() {
		return nil
	}
	return addrs[max(slices.IndexFunc(addrs, prefix.Contains), 0)].AsSlice()
}

// sources returns the node's IPv4 host EIDs. If it has none, it returns the host's
// addresses in its subnets; the kernel would pick the RLOC, which no node accepts.
func sources(host *netlink.Handle, hosts, eids []netip.Prefix) (own []netip.Addr) {
	for _, eid := range hosts {
		if eid.Addr().Is4() {
			own = append(own, eid.Addr())
		}
	}
	if len(own) > 0 {
		return own
	}
	all, _ := host.AddrList(nil, netlink.FAMILY_V4) // then the kernel picks
	for _, each := range all {
		addr, _ := netip.AddrFromSlice(each.IP)
		if slices.ContainsFunc(eids, func(eid netip.Prefix) bool { return eid.Contains(addr.Unmap()) }) {
			own = append(own, addr.Unmap())
		}
	}
	return own
}

func ipv6Hint(addr netip.Addr, err error) string {
	if addr.Is6() && (errors.Is(err, unix.EACCES) || errors.Is(err, unix.EOPNOTSUPP)) {
		return "; IPv6 is turned off on this host (net.ipv6.conf.default.disable_ipv6)"
	}
	return ""
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
