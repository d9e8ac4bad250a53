package packet

import (
	"bytes"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	maxPacketSize = 0xffff
	// MaxParts is the most slices that a [Coalescer] passes for one frame.
	MaxParts = 128
	// maxDatagrams is how many UDP packets every kernel takes in one frame.
	maxDatagrams = 64
)

// Joinable is the kinds of packet that a device takes joined up.
type Joinable struct{ TCP, UDP bool }

// A Coalescer joins consecutive packets of a TCP or UDP flow into one large packet,
// so that the host's stack runs once for all of them. It copies nothing, so the
// packets must stay untouched until Flush.
type Coalescer struct {
	write    func(parts [][]byte)
	joinable Joinable
	offload  [OffloadSize]byte
	parts    [][]byte // the offload header, a whole packet, then payloads

	first   IP
	headers int // the size of first's IP and transport headers; 0 if nothing may follow it
	length  int // of the joined packet
	closed  bool
	checked bool // first is intact
}

// NewCoalescer returns one that hands each frame, in parts, to write.
func NewCoalescer(joinable Joinable, write func(parts [][]byte)) *Coalescer {
	return &Coalescer{write: write, joinable: joinable, parts: make([][]byte, 0, MaxParts)}
}

// Add takes the next packet.
func (c *Coalescer) Add(p IP) { c.add(p, false) }

// AddIntact is [Coalescer.Add] for a packet whose checksum is known to be right.
func (c *Coalescer) AddIntact(p IP) { c.add(p, true) }

func (c *Coalescer) add(p IP, known bool) {
	headers := c.joinable.headersOf(p)
	isTCP := headers > 0 && p.Protocol() == ProtocolTCP
	var push uint8
	if isTCP {
		push = p.Payload()[tcpFlags] & tcpPSH
	}
	// The host will trust a joined packet, so its parts are checked here.
	if !c.continues(p, headers) || !known && !intact(p) || !c.checked && !intact(c.first) {
		c.Flush()
		c.first, c.length, c.parts = p, len(p), append(c.parts, c.offload[:], p)
		c.headers, c.checked, c.closed = headers, known, headers == 0 || push != 0
		return
	}
	c.parts, c.length, c.checked = append(c.parts, p[headers:]), c.length+len(p)-headers, true
	if isTCP {
		c.first.Payload()[tcpFlags] |= push
	}
	c.closed = push != 0 || len(p) < len(c.first) || len(c.parts) == MaxParts || !isTCP && len(c.parts) > maxDatagrams
}

// headersOf returns the size of the headers of a plain packet that carries data and
// may be joined, and 0 for any other.
func (j Joinable) headersOf(p IP) int {
	transport, size := p.Payload(), 0
	switch protocol := p.Protocol(); {
	case p.Is4() && (p.HeaderSize() != IPv4HeaderSize || p.isIPv4Fragment()):
	case protocol == ProtocolTCP && j.TCP && len(transport) > tcpHeaderSize:
		if stated := int(transport[tcpDataOffset]>>4) * 4; stated >= tcpHeaderSize && transport[tcpFlags]&^tcpPSH == tcpACK {
			size = stated
		}
	case protocol == ProtocolUDP && j.UDP && len(transport) > UDPHeaderSize:
		// One without a checksum would come out with one.
		if int(be.Uint16(transport[udpLength:])) == len(transport) && be.Uint16(transport[udpChecksum:]) != 0 {
			size = UDPHeaderSize
		}
	}
	if size == 0 || size >= len(transport) {
		return 0
	}
	return p.HeaderSize() + size
}

func (c *Coalescer) continues(p IP, headers int) bool {
	first := c.first
	if first == nil || c.closed || headers != c.headers || p[0] != first[0] || len(p) > len(first) ||
		c.length+len(p)-headers > maxPacketSize || !c.sameIPHeader(p) {
		return false
	}
	a, b := first[first.HeaderSize():headers], p[p.HeaderSize():headers]
	if samePorts := be.Uint32(a) == be.Uint32(b); !samePorts || p.Protocol() == ProtocolUDP {
		return samePorts
	}
	return be.Uint32(b[tcpSequence:]) == be.Uint32(a[tcpSequence:])+uint32(c.length-headers) &&
		be.Uint32(a[8:]) == be.Uint32(b[8:]) && // the acknowledgement
		a[tcpDataOffset] == b[tcpDataOffset] && // with the flags that are reserved
		be.Uint16(a[14:]) == be.Uint16(b[14:]) && // the window
		bytes.Equal(a[tcpChecksum+2:], b[tcpChecksum+2:]) // the urgent pointer and the options
}

// sameIPHeader compares all but the lengths, and what follows from them.
func (c *Coalescer) sameIPHeader(p IP) bool {
	first := c.first
	if !p.Is4() {
		return be.Uint32(p) == be.Uint32(first) && bytes.Equal(p[6:IPv6HeaderSize], first[6:IPv6HeaderSize])
	}
	idsRise := be.Uint16(p[4:]) == be.Uint16(first[4:])+uint16(len(c.parts)-1)
	return p[1] == first[1] && be.Uint32(p[6:]) == be.Uint32(first[6:]) && be.Uint64(p[12:]) == be.Uint64(first[12:]) &&
		(idsRise || be.Uint16(p[6:])&ipv4DontFragment != 0)
}

// IsDamaged reports whether a packet that could be joined to others has a wrong checksum.
// Only one that the host has forwarded unchecked can.
func (f Frame) IsDamaged() bool {
	return f.Offload.Flags&(needsChecksum|checksumValid) == 0 && f.Offload.Segmentation == 0 &&
		Joinable{TCP: true, UDP: true}.headersOf(f.IP) > 0 && !intact(f.IP)
}

func intact(p IP) bool {
	transport := p.Payload()
	return wire.Sum(transport, p.pseudoSum(p.Protocol(), len(transport))) == 0xffff
}

// Flush writes what has been gathered.
func (c *Coalescer) Flush() {
	if c.first == nil {
		return
	}
	var o Offload
	if len(c.parts) > 2 {
		o = c.join()
	}
	o.Put(&c.offload)
	c.write(c.parts)
	c.first, c.parts = nil, c.parts[:0]
}

// join makes the first packet's headers those of the whole.
func (c *Coalescer) join() Offload {
	first := c.first
	transport, length := first.Payload(), c.length-first.HeaderSize()
	o := Offload{
		Flags: needsChecksum, Segmentation: segmentTCPv6,
		HeaderSize: uint16(c.headers), SegmentSize: uint16(len(first) - c.headers),
		ChecksumStart: uint16(first.HeaderSize()), ChecksumOffset: tcpChecksum,
	}
	switch {
	case first.Protocol() == ProtocolUDP:
		o.Segmentation, o.ChecksumOffset = segmentUDP, udpChecksum
		be.PutUint16(transport[udpLength:], uint16(length))
	case first.Is4():
		o.Segmentation = segmentTCPv4
	}
	first.setLength(c.length)
	be.PutUint16(transport[o.ChecksumOffset:], first.pseudoSum(first.Protocol(), length))
	return o
}
