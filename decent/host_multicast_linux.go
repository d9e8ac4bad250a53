package decent

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// A multicastSocket reads with one socket and sends with another, since one that
// is bound to a group cannot also be bound to the address that others know.
type multicastSocket struct {
	*net.UDPConn
	sender *net.UDPConn
}

func (s multicastSocket) WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error) {
	return s.sender.WriteToUDPAddrPort(b, to)
}

func (s multicastSocket) Close() error { return errors.Join(s.UDPConn.Close(), s.sender.Close()) }

// ListenMulticast implements [Network].
func (HostNetwork) ListenMulticast(config MulticastConfig) (Socket, error) {
	link, err := multicastInterface(config)
	if err != nil {
		return nil, err
	}
	sender, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(config.Source, 0)))
	if err != nil {
		return nil, err
	}
	listener, err := bindGroup(config.Group, link)
	if err != nil {
		return nil, errors.Join(err, sender.Close())
	}
	group := net.UDPAddrFromAddrPort(config.Group)
	if config.Source.Is4() {
		out := ipv4.NewPacketConn(sender)
		err = errors.Join(ipv4.NewPacketConn(listener).JoinGroup(link, group), out.SetMulticastInterface(link), out.SetMulticastTTL(config.TTL))
	} else {
		out := ipv6.NewPacketConn(sender)
		err = errors.Join(ipv6.NewPacketConn(listener).JoinGroup(link, group), out.SetMulticastInterface(link), out.SetMulticastHopLimit(config.TTL))
	}
	socket := multicastSocket{listener, sender}
	if err != nil {
		_ = socket.Close() // the first error says more
		return nil, fmt.Errorf("join %v on %s: %w", config.Group.Addr(), link.Name, err)
	}
	return socket, nil
}

// bindGroup binds the group's own address. Package net would bind the wildcard,
// which clashes with the control port on the RLOCs.
func bindGroup(group netip.AddrPort, link *net.Interface) (*net.UDPConn, error) {
	family, port := unix.AF_INET6, int(group.Port())
	var local unix.Sockaddr = &unix.SockaddrInet6{Port: port, Addr: group.Addr().As16(), ZoneId: uint32(link.Index)}
	if group.Addr().Is4() {
		family, local = unix.AF_INET, &unix.SockaddrInet4{Port: port, Addr: group.Addr().As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	file := os.NewFile(uintptr(fd), group.String())
	defer file.Close()
	// Without this the socket also gets what others joined on other interfaces,
	// which does no harm beyond duplicates.
	_ = unix.BindToDevice(fd, link.Name)
	if err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err == nil {
		err = unix.Bind(fd, local)
	}
	if err != nil {
		return nil, fmt.Errorf("bind %v: %w", group, err)
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

func multicastInterface(config MulticastConfig) (*net.Interface, error) {
	all, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	for _, link := range all {
		if link.Name == config.Interface || config.Interface == "" && holds(link, config.Source) {
			return &link, nil
		}
	}
	if config.Interface != "" {
		return nil, fmt.Errorf("this host has no interface %q", config.Interface)
	}
	return nil, fmt.Errorf("no interface has the address %v", config.Source)
}

func holds(link net.Interface, addr netip.Addr) bool {
	addrs, _ := link.Addrs() // a link that just vanished has none
	for _, own := range addrs {
		subnet, ok := own.(*net.IPNet)
		if ok && (subnet.IP.Equal(addr.AsSlice()) || addr.IsLoopback() && subnet.Contains(addr.AsSlice())) {
			return true
		}
	}
	return false
}
