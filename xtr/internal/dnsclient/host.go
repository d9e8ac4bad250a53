package dnsclient

import (
	"context"
	"net"
	"net/netip"
	"time"
)

// Host resolves names as other programs do, with /etc/hosts and search domains,
// which is what people expect of a seed's name. It implements decent.DNS.
type Host struct{}

// LookupAddrs returns a name's addresses. The resolver does not tell their TTL,
// so it is left to the caller's own interval.
func (Host) LookupAddrs(ctx context.Context, name string) ([]netip.Addr, time.Duration, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs, 24 * time.Hour, err
}
