package egress

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink"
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

// WatchLinks calls f with the RLOCs whose links are down, each time that changes.
func (g *Guard) WatchLinks(f func(down []netip.Addr)) (stop func(), err error) {
	updates, quit, done := make(chan netlink.LinkUpdate, 16), make(chan struct{}), make(chan struct{})
	if err := netlink.LinkSubscribeWithOptions(updates, quit, netlink.LinkSubscribeOptions{ListExisting: true}); err != nil {
		return nil, err
	}
	go func() {
		defer close(done)
		var down []netip.Addr
		for update := range updates {
			works := update.Header.Type != unix.RTM_DELLINK && update.Flags&unix.IFF_LOWER_UP != 0
			for rloc, link := range g.links {
				if link.Index != int(update.Index) || works != slices.Contains(down, rloc) {
					continue
				}
				if down = slices.DeleteFunc(slices.Clone(down), func(a netip.Addr) bool { return a == rloc }); !works {
					down = append(down, rloc)
				}
				f(down)
			}
		}
	}()
	return func() { close(quit); <-done }, nil
}
