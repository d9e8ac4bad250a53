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
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/libp2p/go-reuseport"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/xtr/internal/ready"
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

// A Socket is one of the sockets that share a port. One goroutine may read it.
type Socket struct {
	Local netip.Addr
	file  *os.File // in blocking mode, which keeps it out of the runtime's poller
	raw   syscall.RawConn
	watch *ready.Watch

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
		socket, err := listenShared(local, offload)
		if err != nil {
			CloseAll(sockets)
			return nil, err
		}
		sockets = append(sockets, socket)
	}
	return sockets, nil
}

func listenShared(local netip.AddrPort, offload Offload) (*Socket, error) {
	conn, err := reuseport.ListenPacket("udp", local.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	s := &Socket{Local: local.Addr()}
	if err := s.tune(conn.(*net.UDPConn), offload); err != nil {
		return nil, err
	}
	return s, s.detach()
}

// detach gives the socket a descriptor of its own.
func (s *Socket) detach() (err error) {
	var fd int
	if closed := s.raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil || err != nil {
		return errors.Join(closed, err)
	}
	err = errors.Join(unix.SetNonblock(fd, false), unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 1}))
	if s.file = os.NewFile(uintptr(fd), "udp"); err == nil {
		s.raw, err = s.file.SyscallConn()
	}
	if err == nil {
		s.watch, err = ready.New(fd)
	}
	if err != nil {
		return errors.Join(err, s.file.Close())
	}
	return nil
}

// SyscallConn implements [syscall.Conn].
func (s *Socket) SyscallConn() (syscall.RawConn, error) { return s.raw, nil }

// WriteTo sends one packet. Any goroutine may call it.
func (s *Socket) WriteTo(packet []byte, to netip.AddrPort) (err error) {
	var address unix.Sockaddr = &unix.SockaddrInet6{Port: int(to.Port()), Addr: to.Addr().As16()}
	if to.Addr().Is4() {
		address = &unix.SockaddrInet4{Port: int(to.Port()), Addr: to.Addr().As4()}
	}
	closed := s.raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), packet, unix.MSG_DONTWAIT, address) })
	return errors.Join(closed, err)
}

// SetMulticastLink chooses the interface by which IPv6 multicast leaves.
func (s *Socket) SetMulticastLink(link *net.Interface) error {
	return setOptions(s, option{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_IF, link.Index})
}

// CloseAll closes sockets, which ends any Read on them.
func CloseAll(sockets []*Socket) {
	for _, s := range sockets {
		s.watch.Close()
		_ = s.file.Close() // a UDP socket has nothing to flush
	}
}

// Offload reports whether the kernel both segments and coalesces for this socket.
func (s *Socket) Offload() bool { return s.segments.Load() && s.coalesces }

func (s *Socket) tune(udp *net.UDPConn, offload Offload) (err error) {
	if s.raw, err = udp.SyscallConn(); err != nil {
		return err
	}
	if s.Local.Is4() {
		conn := ipv4.NewPacketConn(udp)
		err = errors.Join(conn.SetTTL(DefaultTTL), conn.SetMulticastTTL(DefaultTTL), conn.SetControlMessage(ipv4.FlagTTL, true))
	} else {
		conn := ipv6.NewPacketConn(udp)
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

// transfer is sendmmsg or recvmmsg. It never waits, so the scheduler need not hear of it.
func transfer(call, fd uintptr, messages []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// sendWhenFree sends one message, as soon as the socket has room.
func sendWhenFree(fd uintptr, m *message) (int, unix.Errno) {
	for {
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(m)), 1, 0, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}
