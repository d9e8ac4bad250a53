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
)

// noLinkLocal is IN6_ADDR_GEN_MODE_NONE.
const noLinkLocal = 1

// Configure brings the device up, with the hosts among these EIDs and with these
// routes, in the network namespace at a path, or in this one if that is empty.
func (d *Device) Configure(namespace string, mtu int, eids, routes []netip.Prefix) error {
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
	for _, eid := range eids {
		addr := eid.Addr()
		if !eid.IsSingleIP() {
			continue
		}
		own := &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(addr, addr.BitLen())), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}
		if err := host.AddrAdd(link, own); err != nil {
			return fmt.Errorf("put %v on %s: %w%s", addr, d.Name, err, ipv6Hint(addr, err))
		}
	}
	addrs := ownAddrs(host, eids)
	for _, prefix := range withoutDefault(routes) {
		route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(prefix), Scope: netlink.SCOPE_LINK, Src: sourceFor(prefix, addrs)}
		if prefix.Addr().Is6() && prefix.Addr().IsMulticast() {
			route.Table = unix.RT_TABLE_LOCAL // where each interface's ff00::/8 would otherwise win
		}
		err := host.RouteAdd(route)
		if errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("this host has a route to %v already; remove it, or choose another overlay (%w)", prefix, err)
		}
		if err != nil {
			return fmt.Errorf("route %v into %s: %w%s", prefix, d.Name, err, ipv6Hint(prefix.Addr(), err))
		}
	}
	return nil
}

func (d *Device) enter(namespace string) (*netlink.Handle, error) {
	if namespace == "" {
		return netlink.NewHandle(unix.NETLINK_ROUTE)
	}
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
	return netlink.NewHandleAt(target, unix.NETLINK_ROUTE)
}

// withoutDefault replaces a default route by its two halves. They win over the
// host's own, which stays for the tunnel's packets and for afterwards.
func withoutDefault(routes []netip.Prefix) []netip.Prefix {
	var all []netip.Prefix
	for _, prefix := range routes {
		if prefix.Bits() > 0 {
			all = append(all, prefix)
			continue
		}
		upper := prefix.Addr().AsSlice()
		upper[0] = 0x80
		addr, _ := netip.AddrFromSlice(upper)
		all = append(all, netip.PrefixFrom(prefix.Addr(), 1), netip.PrefixFrom(addr, 1))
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

// ownAddrs returns the node's IPv4 host EIDs. If it has none, it returns the host's
// addresses in its subnets; the kernel would pick the RLOC, which no node accepts.
func ownAddrs(host *netlink.Handle, eids []netip.Prefix) (own []netip.Addr) {
	for _, eid := range eids {
		if eid.IsSingleIP() && eid.Addr().Is4() {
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
