package udp

import (
	"encoding/binary"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
)

// MaxTrain is the size of the longest coalesced train.
const MaxTrain = 1 << 16

// A Train is packets that arrived together, back to back. All have Size bytes,
// except that the last may be shorter.
type Train struct {
	From     netip.AddrPort
	TTL, TOS uint8
	Size     int
	Data     []byte
}

// A Receiver reads one socket. It serves one goroutine.
type Receiver struct {
	socket *Socket
	buffer []byte // of which only the pages that get packets are touched
	size   int
	trains []Train

	messages  []message
	envelopes []envelope

	// The state of a system call, kept here so that it allocates nothing.
	attempt  func(fd uintptr)
	received int
	errno    unix.Errno
}

// NewReceiver returns a receiver that reads up to count trains at once, each of up to size bytes.
func (s *Socket) NewReceiver(count, size int) *Receiver {
	r := &Receiver{
		socket: s, buffer: make([]byte, count*size), size: size, received: count,
		trains: make([]Train, count), messages: make([]message, count), envelopes: make([]envelope, count),
	}
	r.attempt = func(fd uintptr) { r.received, r.errno = transfer(unix.SYS_RECVMMSG, fd, r.messages) }
	return r
}

// Read waits for packets. They are the caller's, to change too, until the next
// Read. It fails only when the socket is closed.
func (r *Receiver) Read() ([]Train, error) {
	for i := range r.received { // the kernel changed these
		e := &r.envelopes[i]
		r.messages[i].point(e, r.buffer[i*r.size:][:r.size], len(e.control))
	}
	for {
		if err := r.socket.raw.Control(r.attempt); err != nil {
			return nil, net.ErrClosed
		}
		if r.errno != unix.EAGAIN {
			r.socket.watch.Busy()
			break
		}
		if err := r.socket.watch.Wait(); err != nil {
			return nil, net.ErrClosed
		}
	}
	if r.errno != 0 {
		r.received = 0
	}
	for i := range r.received {
		m, e := &r.messages[i], &r.envelopes[i]
		r.trains[i] = Train{From: e.peer(), TTL: 0xff, Size: int(m.length), Data: r.buffer[i*r.size:][:m.length]}
		r.trains[i].readControl(e.control[:m.header.Controllen])
	}
	return r.trains[:r.received], nil
}

func (t *Train) readControl(control []byte) {
	for len(control) >= unix.SizeofCmsghdr {
		header, value, rest, err := unix.ParseOneSocketControlMessage(control)
		if control = rest; err != nil || len(value) == 0 {
			return
		}
		number := uint32(value[0]) // IP_TOS is one byte, and the others are ints
		if len(value) >= 4 {
			number = binary.NativeEndian.Uint32(value)
		}
		switch [2]int32{header.Level, header.Type} {
		case [2]int32{unix.IPPROTO_IP, unix.IP_TTL}, [2]int32{unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT}:
			t.TTL = uint8(number)
		case [2]int32{unix.IPPROTO_IP, unix.IP_TOS}, [2]int32{unix.IPPROTO_IPV6, unix.IPV6_TCLASS}:
			t.TOS = uint8(number)
		case [2]int32{unix.IPPROTO_UDP, unix.UDP_GRO}:
			t.Size = max(int(number), 1)
		}
	}
}
