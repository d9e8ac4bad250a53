package udp

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxTrains = 64
	// A train is one datagram to the kernel, so it has a datagram's limit.
	maxTrainBytes    = 0xffff - 40 - 8
	maxTrainPackets  = 64
	senderBufferSize = 2 * (maxTrainBytes + 1)
)

// A Route is everything about an outgoing packet but its payload.
type Route struct {
	Socket   *Socket
	To       netip.AddrPort
	TTL, TOS uint8
}

// A train is packets on one route, back to back in the sender's buffer. All have
// the size of the first, except that the last may be shorter.
type train struct {
	Route
	start, end, size, packets int
}

// A Sender gathers packets and sends them together. It serves one goroutine.
type Sender struct {
	failed func(packets int)

	buffer []byte
	trains []train

	messages  [maxTrains]message
	envelopes [maxTrains]envelope

	// The state of a system call, kept here so that it allocates nothing.
	attempt func(fd uintptr)
	batch   []message
	sent    int
	errno   unix.Errno
}

// NewSender returns a sender that calls failed with each count of packets that it could not send.
func NewSender(failed func(packets int)) *Sender {
	s := &Sender{failed: failed, buffer: make([]byte, senderBufferSize), trains: make([]train, 0, maxTrains)}
	s.attempt = func(fd uintptr) {
		if s.sent, s.errno = transfer(unix.SYS_SENDMMSG, fd, s.batch); s.errno == unix.EAGAIN {
			s.sent, s.errno = sendWhenFree(fd, &s.batch[0])
		}
	}
	return s
}

// Next returns the space for a packet of this size, which the caller must fill
// before it uses the sender again. Writing a packet there, or sealing it there, is
// the only copy that it undergoes.
func (s *Sender) Next(route Route, size int) []byte {
	var end int
	if n := len(s.trains); n > 0 {
		t := &s.trains[n-1]
		if end = t.end; t.Route == route && t.takes(size) {
			t.end, t.packets = end+size, t.packets+1
			return s.buffer[end:t.end]
		}
		if n == maxTrains || t.Socket != route.Socket || end+max(size, maxTrainBytes) > len(s.buffer) {
			s.Flush()
			end = 0
		}
	}
	s.trains = append(s.trains, train{Route: route, start: end, end: end + size, size: size, packets: 1})
	return s.buffer[end : end+size]
}

func (t *train) takes(size int) bool {
	length := t.end - t.start
	return size <= t.size && length == t.size*t.packets && t.packets < maxTrainPackets &&
		length+size <= maxTrainBytes && t.Socket.segments.Load()
}

// Flush sends all that was gathered.
func (s *Sender) Flush() {
	for i, t := range s.trains {
		s.prepare(i, t)
	}
	for next := 0; next < len(s.trains); {
		t := s.trains[next]
		if s.send(t.Socket, s.messages[next:len(s.trains)]) {
			next += s.sent
			continue
		}
		s.derailed(next, t)
		next++
	}
	s.trains = s.trains[:0]
}

func (s *Sender) send(socket *Socket, batch []message) bool {
	// An ICMP error about an earlier packet fails one call, whatever it sends.
	for range 2 {
		if s.batch, s.errno = batch, 0; socket.raw.Control(s.attempt) == nil && s.errno == 0 {
			return true
		}
	}
	return false
}

// derailed sends singly the packets of a train that the kernel refused: it does
// that if they are too long for the link, or if the route cannot checksum them.
func (s *Sender) derailed(slot int, t train) {
	if t.packets == 1 || s.errno != unix.EIO && s.errno != unix.EINVAL && s.errno != unix.EMSGSIZE {
		s.failed(t.packets)
		return
	}
	if s.errno == unix.EIO {
		t.Socket.segments.Store(false)
	}
	for start := t.start; start < t.end; start += t.size {
		s.prepare(slot, train{Route: t.Route, start: start, end: min(start+t.size, t.end), packets: 1})
		if !s.send(t.Socket, s.messages[slot:slot+1]) {
			s.failed(1)
		}
	}
}

func (s *Sender) prepare(slot int, t train) {
	e := &s.envelopes[slot]
	e.setPeer(t.To)
	level, ttl, tos := int32(unix.IPPROTO_IPV6), int32(unix.IPV6_HOPLIMIT), int32(unix.IPV6_TCLASS)
	if t.To.Addr().Is4() {
		level, ttl, tos = unix.IPPROTO_IP, unix.IP_TTL, unix.IP_TOS
	}
	used, host := 0, binary.NativeEndian
	if t.TTL != DefaultTTL {
		host.PutUint32(e.addControl(&used, level, ttl, 4), uint32(t.TTL))
	}
	if t.TOS != 0 {
		host.PutUint32(e.addControl(&used, level, tos, 4), uint32(t.TOS))
	}
	if t.packets > 1 {
		host.PutUint16(e.addControl(&used, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 2), uint16(t.size))
	}
	s.messages[slot].point(e, s.buffer[t.start:t.end], used)
}

// addControl appends a control message, and returns the space for its value.
func (e *envelope) addControl(used *int, level, kind int32, size int) []byte {
	header := (*unix.Cmsghdr)(unsafe.Pointer(&e.control[*used]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	value := e.control[*used+unix.CmsgLen(0):]
	*used += unix.CmsgSpace(size)
	return value
}
