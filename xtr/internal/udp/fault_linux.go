package udp

import (
	"errors"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Fault is what the underlay reports about a packet that was sent.
type Fault struct {
	To netip.Addr
	// MTU is set if the packet was too long.
	MTU int
	// ExpiredAt is set if its TTL ran out: the router at which it did.
	ExpiredAt netip.Addr
	// Payload is as much of the UDP payload as came back.
	Payload []byte
}

// ForbidFragments makes a socket's packets go whole or not at all, whatever the
// kernel believes of their path.
func ForbidFragments(conn syscall.Conn, is4 bool) error {
	if is4 {
		return setOptions(conn, option{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE})
	}
	return setOptions(conn, option{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE}, option{unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1})
}

type option struct{ level, name, value int }

func setOptions(conn syscall.Conn, options ...option) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var errs []error
	err = raw.Control(func(fd uintptr) {
		for _, o := range options {
			errs = append(errs, unix.SetsockoptInt(int(fd), o.level, o.name, o.value))
		}
	})
	return errors.Join(append(errs, err)...)
}

// MakeSender readies a socket that only sends data, and whose faults will be read.
// Without offloads it sends no UDP checksum, as RFC 9300 §5.3 advises; with them the
// kernel insists on one.
func (s *Socket) MakeSender() error {
	faults, noChecksum := option{unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1}, option{unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, 1}
	if s.Local.Is4() {
		faults, noChecksum = option{unix.IPPROTO_IP, unix.IP_RECVERR, 1}, option{unix.SOL_SOCKET, unix.SO_NO_CHECK, 1}
	}
	if s.segments.Load() {
		noChecksum.value = 0
	}
	const faultBuffer = 128 << 10
	return errors.Join(ForbidFragments(s, s.Local.Is4()), setOptions(s, faults, noChecksum, option{unix.SOL_SOCKET, unix.SO_RCVBUF, faultBuffer}))
}

// ReadFaults hands each fault to f, until the socket is closed.
func (s *Socket) ReadFaults(f func(Fault)) {
	payload, control := make([]byte, 1280), make([]byte, 256)
	drain := func(fd uintptr) {
		for {
			n, controlSize, _, to, err := unix.Recvmsg(int(fd), payload, control, unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
			if err == nil {
				if fault, ok := parseFault(control[:controlSize]); ok {
					fault.To, fault.Payload = addrOf(to), payload[:n]
					f(fault)
				}
				continue
			}
			// Stray packets would use up the room for faults.
			if _, _, err := unix.Recvfrom(int(fd), payload, unix.MSG_DONTWAIT); errors.Is(err, unix.EAGAIN) {
				return
			}
		}
	}
	for s.watch.Wait() == nil {
		_ = s.raw.Control(drain) // it fails at Close, as the next Wait does
	}
}

func addrOf(address unix.Sockaddr) netip.Addr {
	switch address := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrFrom4(address.Addr)
	case *unix.SockaddrInet6:
		return netip.AddrFrom16(address.Addr)
	default:
		return netip.Addr{}
	}
}

func parseFault(control []byte) (Fault, bool) {
	const timeExceeded4, timeExceeded6 = 11, 3
	messages, _ := unix.ParseSocketControlMessage(control) // the kernel wrote them
	for _, m := range messages {
		kind := [2]int32{m.Header.Level, m.Header.Type}
		if kind != [2]int32{unix.IPPROTO_IP, unix.IP_RECVERR} && kind != [2]int32{unix.IPPROTO_IPV6, unix.IPV6_RECVERR} {
			continue
		}
		var report struct {
			unix.SockExtendedErr
			offender unix.RawSockaddrInet6
		}
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&report)), unsafe.Sizeof(report)), m.Data)
		switch icmp := [3]uint8{report.Origin, report.Type, report.Code}; {
		case unix.Errno(report.Errno) == unix.EMSGSIZE:
			return Fault{MTU: int(report.Info)}, true
		case icmp == [3]uint8{unix.SO_EE_ORIGIN_ICMP, timeExceeded4, 0}, icmp == [3]uint8{unix.SO_EE_ORIGIN_ICMP6, timeExceeded6, 0}:
			return Fault{ExpiredAt: (&envelope{address: report.offender}).peer().Addr()}, true
		}
	}
	return Fault{}, false
}
