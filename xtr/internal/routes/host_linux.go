package routes

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// maxRivals bounds the routes that are put to the test for one device.
const maxRivals = 64

// refusals names the kinds of route that lead nowhere.
var refusals = map[int]string{unix.RTN_BLACKHOLE: "blackhole", unix.RTN_UNREACHABLE: "unreachable", unix.RTN_PROHIBIT: "prohibit"}

// An inspection looks at the routes of one device's namespace.
type inspection struct {
	Wanted
	host   *netlink.Handle
	device int
}

// faults reports nothing where it cannot look.
func (w Wanted) faults() (all []Fault) {
	host, err := HandleIn(w.Namespace)
	if err != nil {
		return nil
	}
	defer host.Close()
	link, err := host.LinkByName(w.Device)
	if err != nil {
		return nil
	}
	in := inspection{w, host, link.Attrs().Index}
	own, rivals, err := in.list()
	if err != nil {
		return nil
	}
	add := func(lost netip.Prefix, rival string) {
		if !slices.ContainsFunc(all, func(f Fault) bool { return f.Lost == lost || f.Rival == rival && rival != "" }) {
			all = append(all, Fault{w.Device, w.Namespace, lost, rival})
		}
	}
	// Only the kernel knows which route wins, among all tables, rules and metrics.
	for _, rival := range rivals {
		if winner, lost := in.taker(prefixOf(rival)); lost && (winner == nil && refusals[rival.Type] != "" || winner != nil && prefixOf(*winner) == prefixOf(rival)) {
			if winner != nil {
				rival = *winner
			}
			add(prefixOf(rival), in.describe(rival))
		}
	}
	for _, prefix := range w.Prefixes {
		for _, part := range Installed(prefix) {
			if !slices.Contains(own, part) {
				add(part, "")
			} else if winner, _ := in.taker(part); winner != nil && prefix.Bits() > 0 && prefixOf(*winner).Bits() < part.Bits() {
				add(part, in.describe(*winner)) // a rule puts its table first
			}
		}
	}
	return all
}

// HandleIn returns one for the network namespace at a path, or for this one if that is empty.
func HandleIn(namespace string) (*netlink.Handle, error) {
	if namespace == "" {
		return netlink.NewHandle(unix.NETLINK_ROUTE)
	}
	target, err := netns.GetFromPath(namespace)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	return netlink.NewHandleAt(target, unix.NETLINK_ROUTE)
}

// list returns what is routed into the device, and the other routes that lie within what should be.
func (in inspection) list() (own []netip.Prefix, rivals []netlink.Route, err error) {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		err = errors.Join(err, in.host.RouteListFilteredIter(family, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
			switch to := prefixOf(r); {
			case r.Table == unix.RT_TABLE_LOCAL || r.Type != unix.RTN_UNICAST && refusals[r.Type] == "":
			case r.LinkIndex == in.device:
				own = append(own, to)
			// Whoever sends everything into the tunnel means all that has no other route.
			case len(rivals) < maxRivals && !within(to, in.Own) && slices.ContainsFunc(in.Prefixes, func(p netip.Prefix) bool { return p.Bits() > 0 && covers(p, to) }):
				rivals = append(rivals, r)
			}
			return true
		}))
	}
	return own, rivals, err
}

// taker reports whether some address of a prefix misses the device, and by which route,
// unless that is one that leads nowhere.
func (in inspection) taker(prefix netip.Prefix) (winner *netlink.Route, lost bool) {
	for _, addr := range samples(prefix) {
		if within(netip.PrefixFrom(addr, addr.BitLen()), in.Own) {
			continue
		}
		found, err := in.host.RouteGetWithOptions(addr.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
		switch {
		case err != nil || len(found) == 0:
			lost = true
		case found[0].Type == unix.RTN_UNICAST && found[0].LinkIndex != in.device && prefixOf(found[0]).Bits() <= prefix.Bits():
			return &found[0], true
		}
	}
	return nil, lost
}

// samples returns a few addresses of a prefix, since any one may be the host's own, or
// have a more specific route.
func samples(prefix netip.Prefix) []netip.Addr {
	_, upper := halves(prefix)
	all := []netip.Addr{prefix.Addr(), prefix.Addr().Next(), upper.Addr(), upper.Addr().Next()}
	return slices.DeleteFunc(all, func(addr netip.Addr) bool { return !prefix.Contains(addr) })
}

func halves(prefix netip.Prefix) (lower, upper netip.Prefix) {
	if prefix.IsSingleIP() {
		return prefix, prefix
	}
	bits, raw := prefix.Bits(), prefix.Addr().AsSlice()
	raw[bits/8] |= 0x80 >> (bits % 8)
	addr, _ := netip.AddrFromSlice(raw)
	return netip.PrefixFrom(prefix.Addr(), bits+1), netip.PrefixFrom(addr, bits+1)
}

// Installed returns the routes that a device is given for a prefix. A default route is
// its two halves: they win over the host's own, which stays for the tunnel's packets and
// for afterwards.
func Installed(prefix netip.Prefix) []netip.Prefix {
	if lower, upper := halves(prefix); prefix.Bits() == 0 {
		return []netip.Prefix{lower, upper}
	}
	return []netip.Prefix{prefix}
}

func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

func within(inner netip.Prefix, outers []netip.Prefix) bool {
	return slices.ContainsFunc(outers, func(outer netip.Prefix) bool { return covers(outer, inner) })
}

func prefixOf(r netlink.Route) netip.Prefix {
	if r.Dst == nil {
		return netip.Prefix{}
	}
	addr, _ := netip.AddrFromSlice(r.Dst.IP)
	bits, size := r.Dst.Mask.Size()
	if size == 32 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, bits)
}

func (in inspection) describe(r netlink.Route) string {
	text := "default"
	if to := prefixOf(r); to.IsValid() {
		text = to.String()
	}
	if r.Gw != nil {
		text += " via " + r.Gw.String()
	}
	if kind := refusals[r.Type]; kind != "" {
		text = kind + " " + text
	} else if link, err := in.host.LinkByIndex(r.LinkIndex); err == nil {
		text += " dev " + link.Attrs().Name
	}
	if r.Table != unix.RT_TABLE_MAIN {
		text += fmt.Sprint(" table ", r.Table)
	}
	return text
}
