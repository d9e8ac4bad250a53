// Package udp moves the tunnel's packets in batches: many to a system call, and
// with the kernel's UDP segmentation and coalescing where it has them.
//
// It makes those calls itself, since x/net's batches allocate an address for
// each message.
package udp

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/libp2p/go-reuseport"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	// bufferSize holds a few milliseconds of a fast link.
	bufferSize = 8 << 20
	// DefaultTTL is the sockets' own, so most packets need not state theirs.
	DefaultTTL = 64
)

// Offload is what the kernel is asked to do for a socket.
type Offload uint8

// The kinds of Offload.
const (
	Segments  Offload = 1 << iota // cut up the trains that are sent
	Coalesces                     // join up what arrives
)

// A Socket is one of the sockets that share a port.
type Socket struct {
	Conn  *net.UDPConn
	Local netip.Addr
	raw   syscall.RawConn

	segments  atomic.Bool // the kernel cuts up a train for us
	coalesces bool
}

// Listen binds count sockets to one address. The kernel spreads flows over them.
func Listen(local netip.AddrPort, count int, offload Offload) ([]*Socket, error) {
	// A shared port would be shared with a stranger too, so see first that it is free.
	probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if err != nil {
		return nil, err
	}
	local = netip.AddrPortFrom(local.Addr(), probe.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	if err := probe.Close(); err != nil {
		return nil, err
	}
	var sockets []*Socket
	for range count {
		conn, err := reuseport.ListenPacket("udp", local.String())
		if err == nil {
			sockets = append(sockets, &Socket{Conn: conn.(*net.UDPConn), Local: local.Addr()})
			err = sockets[len(sockets)-1].tune(offload)
		}
		if err != nil {
			CloseAll(sockets)
			return nil, err
		}
	}
	return sockets, nil
}

// CloseAll closes sockets, which ends any Read on them.
func CloseAll(sockets []*Socket) {
	for _, s := range sockets {
		_ = s.Conn.Close() // a UDP socket has nothing to flush
	}
}

// Offload reports whether the kernel both segments and coalesces for this socket.
func (s *Socket) Offload() bool { return s.segments.Load() && s.coalesces }

func (s *Socket) tune(offload Offload) (err error) {
	if s.raw, err = s.Conn.SyscallConn(); err != nil {
		return err
	}
	if s.Local.Is4() {
		conn := ipv4.NewPacketConn(s.Conn)
		err = errors.Join(conn.SetTTL(DefaultTTL), conn.SetMulticastTTL(DefaultTTL), conn.SetControlMessage(ipv4.FlagTTL, true))
	} else {
		conn := ipv6.NewPacketConn(s.Conn)
		err = errors.Join(conn.SetHopLimit(DefaultTTL), conn.SetMulticastHopLimit(DefaultTTL),
			conn.SetControlMessage(ipv6.FlagHopLimit|ipv6.FlagTrafficClass, true))
	}
	return errors.Join(err, s.raw.Control(func(fd uintptr) {
		set := func(level, option, value int) bool { return unix.SetsockoptInt(int(fd), level, option, value) == nil }
		// Without the privilege to force them, the host's limit applies.
		_ = set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize) || set(unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize)
		_ = set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize) || set(unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize)
		if s.Local.Is4() {
			set(unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
		} else {
			set(unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_RX, 1) // RFC 9300 §5.3: an ETR accepts a zero checksum
		}
		s.segments.Store(offload&Segments != 0 && set(unix.IPPROTO_UDP, unix.UDP_SEGMENT, 0))
		s.coalesces = offload&Coalesces != 0 && set(unix.IPPROTO_UDP, unix.UDP_GRO, 1)
	}))
}

// A message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// An envelope is what a message's header points to.
type envelope struct {
	control [128]byte // first, so that it is aligned as the struct is
	vector  unix.Iovec
	address unix.RawSockaddrInet6 // also room for IPv4's
}

func (m *message) point(e *envelope, data []byte, controlSize int) {
	e.vector.Base = unsafe.SliceData(data)
	e.vector.SetLen(len(data))
	m.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.address)), Namelen: unix.SizeofSockaddrInet6, Iov: &e.vector, Iovlen: 1, Control: &e.control[0]}
	m.header.SetControllen(controlSize)
}

func (e *envelope) port() []byte { return (*[2]byte)(unsafe.Pointer(&e.address.Port))[:] }

func (e *envelope) setPeer(to netip.AddrPort) {
	if addr := to.Addr(); addr.Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&e.address)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: addr.As4()}
	} else {
		e.address = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: addr.As16()}
	}
	binary.BigEndian.PutUint16(e.port(), to.Port())
}

func (e *envelope) peer() netip.AddrPort {
	addr := netip.AddrFrom16(e.address.Addr)
	if e.address.Family == unix.AF_INET {
		addr = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&e.address)).Addr)
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(e.port()))
}

// transfer is sendmmsg or recvmmsg.
func transfer(call, fd uintptr, messages []message) (int, unix.Errno) {
	for {
		n, _, errno := unix.Syscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}
