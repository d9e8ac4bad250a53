package decent

import (
	"context"
	"net"
	"net/netip"
	"time"
)

// A Network is the underlay. [HostNetwork] is the real one; the package
// decenttest has one in memory.
type Network interface {
	// ListenUDP binds exactly this address.
	ListenUDP(local netip.AddrPort) (Socket, error)
	// ListenMulticast joins a group, and binds its port.
	ListenMulticast(config MulticastConfig) (Socket, error)
	// SourceFor returns the local address from which the host would send to
	// this one, or the zero Addr if it has no route.
	SourceFor(to netip.Addr) netip.Addr
}

// MulticastConfig says where a multicast socket listens and sends.
type MulticastConfig struct {
	Group     netip.AddrPort
	Source    netip.Addr // the address that it sends from
	Interface string     // default: the one that has Source
	TTL       int
}

// A Socket is a bound UDP port. A *net.UDPConn is one.
type Socket interface {
	ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error)
	Close() error
}

// DNS finds the addresses of names.
type DNS interface {
	// LookupAddrs returns all A and AAAA records of a name, and for how long
	// they hold. A name that has none is an error.
	LookupAddrs(ctx context.Context, name string) ([]netip.Addr, time.Duration, error)
}

// Storage keeps small values across restarts.
type Storage interface {
	// Load returns everything in a section.
	Load(section string) map[string][]byte
	// Put sets a value, or deletes it if it is nil. It does not wait for the disk.
	Put(section, key string, value []byte)
	// Sync returns when all that was put is safe from a crash.
	Sync() error
}

// HostNetwork is the operating system's network.
type HostNetwork struct{}

// controlBuffer rides out a burst of some thousands of messages, where the host allows it.
const controlBuffer = 4 << 20

// ListenUDP implements [Network].
func (HostNetwork) ListenUDP(local netip.AddrPort) (Socket, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(controlBuffer) // the default works too
	return conn, nil
}

// SourceFor implements [Network]. Connecting a UDP socket sends nothing.
func (HostNetwork) SourceFor(to netip.Addr) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(controlPort(to)))
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
}
