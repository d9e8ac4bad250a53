package names

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

// See org.freedesktop.resolve1(5).
const (
	resolvedName    = "org.freedesktop.resolve1"
	resolvedPath    = "/org/freedesktop/resolve1"
	resolvedManager = resolvedName + ".Manager."
)

type linkServer struct {
	Family  int32
	Address []byte
}

type linkDomain struct {
	Name      string
	RouteOnly bool // it is not searched for bare names
}

func tellResolved(ctx context.Context, device string, addrs []netip.AddrPort, zone Zone) error {
	var servers []linkServer
	for _, at := range addrs {
		if at.Addr().Is4() {
			servers = append(servers, linkServer{unix.AF_INET, at.Addr().AsSlice()})
		} else {
			servers = append(servers, linkServer{unix.AF_INET6, at.Addr().AsSlice()})
		}
	}
	domains := []linkDomain{{Name: zone.Domain}}
	for _, name := range zone.reverseDomains() {
		domains = append(domains, linkDomain{name, true})
	}
	return withResolved(ctx, device, func(manager dbus.BusObject, link int32) error {
		// The server comes last, so that it never gets the queries for other names.
		for _, call := range []func() *dbus.Call{
			func() *dbus.Call { return manager.Call(resolvedManager+"SetLinkDomains", 0, link, domains) },
			func() *dbus.Call { return manager.Call(resolvedManager+"SetLinkDefaultRoute", 0, link, false) },
			func() *dbus.Call { return manager.Call(resolvedManager+"SetLinkDNSSEC", 0, link, "no") },
			func() *dbus.Call { return manager.Call(resolvedManager+"SetLinkDNSOverTLS", 0, link, "no") },
			func() *dbus.Call { return manager.Call(resolvedManager+"SetLinkDNS", 0, link, servers) },
		} {
			if err := call().Err; err != nil {
				return err
			}
		}
		return nil
	})
}

// Retract has systemd-resolved forget what it was told of a device that stays.
func Retract(device string) error {
	return withResolved(context.Background(), device, func(manager dbus.BusObject, link int32) error {
		return manager.Call(resolvedManager+"RevertLink", 0, link).Err
	})
}

func withResolved(ctx context.Context, device string, f func(manager dbus.BusObject, link int32) error) error {
	ctx, cancel := context.WithTimeout(ctx, busTime)
	defer cancel()
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return ErrNoResolved
	}
	defer bus.Close()
	var pid uint32
	if bus.BusObject().Call("org.freedesktop.DBus.GetConnectionUnixProcessID", 0, resolvedName).Store(&pid) != nil || !sharesNetworkWith(pid) {
		return ErrNoResolved
	}
	link, err := net.InterfaceByName(device)
	if err != nil {
		return err
	}
	return f(bus.Object(resolvedName, resolvedPath), int32(link.Index))
}

// sharesNetworkWith guards the host: the bus can be reached from any network namespace, and
// to a resolved in another one this device's number would mean some other link. Unlike the
// namespace itself, this file of it can be seen without privileges.
func sharesNetworkWith(pid uint32) bool {
	theirs, errTheirs := os.Stat(fmt.Sprintf("/proc/%d/net/dev", pid))
	ours, errOurs := os.Stat("/proc/thread-self/net/dev")
	return errTheirs == nil && errOurs == nil && os.SameFile(theirs, ours)
}
