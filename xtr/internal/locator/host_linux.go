package locator

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/decent"
)

// settleTime lets an address and its routes come together.
const settleTime = 50 * time.Millisecond

// virtualLinks returns the indexes of bridges and tunnel devices.
func virtualLinks() map[int]bool {
	virtual := map[int]bool{}
	links, _ := netlink.LinkList() // without them, the names must do
	for _, link := range links {
		virtual[link.Attrs().Index] = link.Type() == "bridge" || link.Type() == "tuntap"
	}
	return virtual
}

// Watch calls changed after the host's links, addresses or routes have changed, until ctx ends.
// What changed is not read, so a lost notice costs nothing.
func Watch(ctx context.Context, changed func()) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	notices := os.NewFile(uintptr(fd), "netlink")
	defer notices.Close()
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = notices.SetReadDeadline(time.Unix(1, 0)) })()
	raw, err := notices.SyscallConn()
	for buffer := make([]byte, 1); err == nil; {
		changed() // first for what happened before the socket was bound
		if _, err = notices.Read(buffer); errors.Is(err, unix.ENOBUFS) {
			err = nil
		}
		if err == nil && decent.Pause(ctx, settleTime, nil) {
			err = raw.Control(func(fd uintptr) {
				for range 1 << 16 {
					if _, err := unix.Read(int(fd), buffer); errors.Is(err, unix.EAGAIN) {
						return
					}
				}
			})
		}
		if ctx.Err() != nil {
			return nil // that is how it is meant to end
		}
	}
	return err
}
