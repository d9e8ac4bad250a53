package packet

import (
	"encoding/binary"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// OffloadSize is the length of an encoded [Offload].
const OffloadSize = 10

// Values of the virtio-net header.
const (
	needsChecksum = 1
	checksumValid = 2
	segmentTCPv4  = 1
	segmentTCPv6  = 4
	segmentUDP    = 5
)

// Offload is the virtio-net header before each packet of a TUN device. It says
// what work the other side has been spared: a checksum, or cutting into segments.
type Offload struct {
	Flags, Segmentation           uint8
	HeaderSize, SegmentSize       uint16
	ChecksumStart, ChecksumOffset uint16
}

// A Frame is a packet, with the work that is still to be done on it.
type Frame struct {
	Offload Offload
	IP      IP
}

// ParseFrame reads what a TUN device delivered.
func ParseFrame(frame []byte) (Frame, bool) {
	if len(frame) < OffloadSize {
		return Frame{}, false
	}
	host := binary.NativeEndian
	o := Offload{frame[0], frame[1], host.Uint16(frame[2:]), host.Uint16(frame[4:]), host.Uint16(frame[6:]), host.Uint16(frame[8:])}
	p, ok := Parse(frame[OffloadSize:])
	return Frame{o, p}, ok
}

// Put encodes the header.
func (o Offload) Put(b *[OffloadSize]byte) {
	b[0], b[1] = o.Flags, o.Segmentation
	for i, field := range [...]uint16{o.HeaderSize, o.SegmentSize, o.ChecksumStart, o.ChecksumOffset} {
		binary.NativeEndian.PutUint16(b[2+2*i:], field)
	}
}

// IsJoinedUDP reports whether an encoded [Offload] is that of several UDP packets.
func IsJoinedUDP(offload []byte) bool { return offload[1] == segmentUDP }

// Places in the TCP and UDP headers.
const (
	tcpSequence    = 4
	tcpDataOffset  = 12
	tcpFlags       = 13
	tcpChecksum    = 16
	udpLength      = 4
	udpChecksum    = 6
	tcpFIN         = 0x01
	tcpPSH         = 0x08
	tcpACK         = 0x10
	tcpCWR         = 0x80
	maxHeadersSize = 256
)

// A Segmenter does the work that an [Offload] left undone, and yields packets
// that are fit for the wire. It copies no payload: each segment's headers are
// written over the end of the segment before, so use one before asking for the next.
type Segmenter struct {
	whole     IP
	headers   [maxHeadersSize]byte // as the kernel wrote them
	size      int                  // of the headers; 0 if the packet is not to be cut
	transport int                  // where TCP or UDP starts
	step      int
	offset    int // of the next segment's headers
	udp       bool
}

// Reset starts on a packet, and reports whether its offload header makes sense.
func (s *Segmenter) Reset(f Frame) bool {
	o, p := f.Offload, f.IP
	s.whole, s.size, s.offset = nil, 0, 0
	s.transport, s.step, s.udp = int(o.ChecksumStart), int(o.SegmentSize), o.Segmentation == segmentUDP
	switch {
	case o.Segmentation == 0:
		if o.Flags&needsChecksum != 0 {
			if s.transport+int(o.ChecksumOffset)+2 > len(p) {
				return false
			}
			putChecksum(p[s.transport:], int(o.ChecksumOffset), 0) // the field holds the pseudo-header's sum
		}
		s.whole = p
		return true
	case s.udp:
		s.size = s.transport + UDPHeaderSize
	case (o.Segmentation == segmentTCPv4 || o.Segmentation == segmentTCPv6) && s.transport+tcpHeaderSize <= len(p):
		// Not o.HeaderSize, which for a forwarded packet may include payload.
		s.size = s.transport + max(int(p[s.transport+tcpDataOffset]>>4)*4, tcpHeaderSize)
	default:
		return false
	}
	if s.step == 0 || s.transport < p.HeaderSize() || s.size > min(len(p), maxHeadersSize) {
		return false
	}
	s.whole = p
	copy(s.headers[:], p[:s.size])
	return true
}

// Longest returns the length of the longest packet that Next will yield.
func (s *Segmenter) Longest() int {
	if s.size == 0 {
		return len(s.whole)
	}
	return min(len(s.whole), s.size+s.step)
}

// Next returns the next packet, or nil after the last.
func (s *Segmenter) Next() IP {
	whole := s.whole
	if whole == nil || s.size == 0 {
		s.whole = nil
		return whole
	}
	end := min(s.offset+s.size+s.step, len(whole))
	if end == len(whole) {
		s.whole = nil
	}
	p := whole[s.offset:end]
	copy(p, s.headers[:s.size])
	p.setLength(len(p))
	if p.Is4() {
		p.setWord(4, be.Uint16(p[4:])+uint16(s.offset/s.step))
	}
	if transport := p[s.transport:]; s.udp {
		be.PutUint16(transport[udpLength:], uint16(len(transport)))
		be.PutUint16(transport[udpChecksum:], 0)
		putChecksum(transport, udpChecksum, p.pseudoSum(ProtocolUDP, len(transport)))
	} else {
		s.finishTCP(p, transport)
	}
	s.offset += s.step
	return p
}

func (s *Segmenter) finishTCP(p IP, tcp []byte) {
	be.PutUint32(tcp[tcpSequence:], be.Uint32(tcp[tcpSequence:])+uint32(s.offset))
	if s.whole != nil {
		tcp[tcpFlags] &^= tcpFIN | tcpPSH
	}
	if s.offset > 0 {
		tcp[tcpFlags] &^= tcpCWR
	}
	be.PutUint16(tcp[tcpChecksum:], 0)
	putChecksum(tcp, tcpChecksum, p.pseudoSum(ProtocolTCP, len(tcp)))
}

func putChecksum(b []byte, field int, start uint16) {
	sum := ^wire.Sum(b, start)
	if sum == 0 && field == udpChecksum {
		sum = 0xffff // to UDP, 0 means "no checksum"
	}
	be.PutUint16(b[field:], sum)
}
