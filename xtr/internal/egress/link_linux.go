package egress

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func linkOf(rloc netip.Addr) *net.Interface {
	addrs, _ := netlink.AddrList(nil, netlink.FAMILY_ALL) // without them, nothing is pinned
	for _, addr := range addrs {
		if !addr.IP.Equal(rloc.AsSlice()) {
			continue
		}
		if link, err := netlink.LinkByIndex(addr.LinkIndex); err == nil && link.Type() != "dummy" && link.Attrs().Flags&net.FlagLoopback == 0 {
			return &net.Interface{Index: addr.LinkIndex, Name: link.Attrs().Name}
		}
	}
	return nil
}

// pin has a socket send by one link. With sendOnly it may still receive by any; for
// IPv6, the kernel would take that option as no more than a hint.
func pin(raw syscall.RawConn, sendOnly bool, link *net.Interface) error {
	var err error
	controlErr := raw.Control(func(fd uintptr) {
		if sendOnly {
			err = unix.SetsockoptString(int(fd), unix.IPPROTO_IP, unix.IP_UNICAST_IF, string(binary.BigEndian.AppendUint32(nil, uint32(link.Index))))
		} else {
			err = unix.BindToDevice(int(fd), link.Name)
		}
	})
	return errors.Join(err, controlErr)
}

// Inspect looks at the links of the RLOCs.
func (g *Guard) Inspect() (s State) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	for _, rloc := range slices.SortedFunc(maps.Keys(g.links), netip.Addr.Compare) {
		link, err := netlink.LinkByIndex(g.links[rloc].Index)
		if err != nil || link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
			s.Down = append(s.Down, rloc)
			continue
		}
		routes, _ := netlink.RouteList(link, nl.GetIPFamily(rloc.AsSlice())) // then it seems to have none
		for _, route := range routes {
			if bits, _ := route.Dst.Mask.Size(); bits == 0 {
				s.Gateways += fmt.Sprintln(link.Attrs().Index, route.Gw)
			}
		}
	}
	return s
}
