//go:build !linux

package main

import (
	"net"
	"net/netip"
)

// localRoutes returns the subnets of the host's interfaces.
func localRoutes() (prefixes []netip.Prefix, err error) {
	addrs, err := net.InterfaceAddrs()
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			prefixes = append(prefixes, prefix.Masked())
		}
	}
	return prefixes, err
}
