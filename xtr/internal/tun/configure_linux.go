package tun

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// noLinkLocal is IN6_ADDR_GEN_MODE_NONE.
const noLinkLocal = 1

// Configure brings the device up, with these host addresses and routes.
func (d *Device) Configure(mtu int, addrs []netip.Addr, routes []netip.Prefix) error {
	link, err := netlink.LinkByName(d.Name)
	if err == nil {
		// With a link-local address the host would solicit routers in the tunnel.
		// This fails only where IPv6 is off.
		_ = netlink.LinkSetIP6AddrGenMode(link, noLinkLocal)
		err = errors.Join(netlink.LinkSetMTU(link, mtu), netlink.LinkSetUp(link))
	}
	if err != nil {
		return fmt.Errorf("set up %s: %w", d.Name, err)
	}
	for _, addr := range addrs {
		host := &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(addr, addr.BitLen())), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE}
		if err := netlink.AddrAdd(link, host); err != nil {
			return fmt.Errorf("put %v on %s: %w%s", addr, d.Name, err, ipv6Hint(addr, err))
		}
	}
	for _, prefix := range routes {
		err := netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(prefix), Scope: netlink.SCOPE_LINK, Src: sourceFor(prefix, addrs)})
		if errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("this host has a route to %v already; remove it, or choose another overlay (%w)", prefix, err)
		}
		if err != nil {
			return fmt.Errorf("route %v into %s: %w%s", prefix, d.Name, err, ipv6Hint(prefix.Addr(), err))
		}
	}
	return nil
}

// sourceFor picks the address from which the host should talk to an IPv4 prefix.
// For IPv6 it picks well by itself, and would refuse an address this new.
func sourceFor(prefix netip.Prefix, addrs []netip.Addr) net.IP {
	if i := slices.IndexFunc(addrs, prefix.Contains); i >= 0 && prefix.Addr().Is4() {
		return addrs[i].AsSlice()
	}
	return nil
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
