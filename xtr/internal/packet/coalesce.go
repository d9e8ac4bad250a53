package packet

import (
	"bytes"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	maxPacketSize = 0xffff
	// MaxParts is the most slices that a [Coalescer] passes for one frame.
	MaxParts = 128
)

// A Coalescer joins consecutive segments of a TCP stream into one large packet, so
// that the host's stack runs once for all of them. It copies nothing, so the
// packets must stay untouched until Flush.
type Coalescer struct {
	write   func(parts [][]byte)
	enabled bool
	offload [OffloadSize]byte
	parts   [][]byte // the offload header, a whole packet, then payloads

	first   IP
	headers int // the size of first's IP and TCP headers; 0 if nothing may follow it
	length  int // of the joined packet
	closed  bool
}

// NewCoalescer returns one that hands each frame, in parts, to write. Unless
// enabled, each packet is a frame of its own.
func NewCoalescer(enabled bool, write func(parts [][]byte)) *Coalescer {
	return &Coalescer{write: write, enabled: enabled, parts: make([][]byte, 0, MaxParts)}
}

// Add takes the next packet.
func (c *Coalescer) Add(p IP) {
	if c.continues(p) {
		c.parts, c.length = append(c.parts, p[c.headers:]), c.length+len(p)-c.headers
		push := p.Payload()[tcpFlags] & tcpPSH
		c.first.Payload()[tcpFlags] |= push
		c.closed = push != 0 || len(p) < len(c.first) || len(c.parts) == MaxParts
		return
	}
	c.Flush()
	c.first, c.length, c.parts = p, len(p), append(c.parts, c.offload[:], p)
	c.headers = 0
	if c.enabled {
		c.headers = dataSegmentHeaders(p)
	}
	c.closed = c.headers == 0 || p.Payload()[tcpFlags] != tcpACK
}

// dataSegmentHeaders returns the size of the headers of a plain TCP segment that
// carries data, and 0 for any other packet.
func dataSegmentHeaders(p IP) int {
	tcp := p.Payload()
	if p.Protocol() != ProtocolTCP || len(tcp) < tcpHeaderSize || p.Is4() && (p.HeaderSize() != IPv4HeaderSize || p.isIPv4Fragment()) {
		return 0
	}
	size := int(tcp[tcpDataOffset]>>4) * 4
	if size < tcpHeaderSize || size >= len(tcp) || tcp[tcpFlags]&^tcpPSH != tcpACK {
		return 0
	}
	return p.HeaderSize() + size
}

func (c *Coalescer) continues(p IP) bool {
	first := c.first
	if first == nil || c.closed || p[0] != first[0] || len(p) > len(first) ||
		c.length+len(p)-c.headers > maxPacketSize || dataSegmentHeaders(p) != c.headers || !c.sameIPHeader(p) {
		return false
	}
	a, b := first[first.HeaderSize():c.headers], p[p.HeaderSize():c.headers]
	if be.Uint32(b[tcpSequence:]) != be.Uint32(a[tcpSequence:])+uint32(c.length-c.headers) ||
		be.Uint32(a) != be.Uint32(b) || // the ports
		be.Uint32(a[8:]) != be.Uint32(b[8:]) || // the acknowledgement
		a[tcpDataOffset] != b[tcpDataOffset] || // with the flags that are reserved
		be.Uint16(a[14:]) != be.Uint16(b[14:]) || // the window
		!bytes.Equal(a[tcpChecksum+2:], b[tcpChecksum+2:]) { // the urgent pointer and the options
		return false
	}
	// The host will trust a joined packet, so its parts are checked here.
	return intact(p) && (len(c.parts) > 2 || intact(first))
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

func intact(p IP) bool {
	tcp := p.Payload()
	return wire.Sum(tcp, p.pseudoSum(ProtocolTCP, len(tcp))) == 0xffff
}

// Flush writes what has been gathered.
func (c *Coalescer) Flush() {
	if c.first == nil {
		return
	}
	var o Offload
	if first := c.first; len(c.parts) > 2 {
		o = Offload{
			Flags: needsChecksum, Segmentation: segmentTCPv6,
			HeaderSize: uint16(c.headers), SegmentSize: uint16(len(first) - c.headers),
			ChecksumStart: uint16(first.HeaderSize()), ChecksumOffset: tcpChecksum,
		}
		if first.Is4() {
			o.Segmentation = segmentTCPv4
		}
		first.setLength(c.length)
		be.PutUint16(first.Payload()[tcpChecksum:], first.pseudoSum(ProtocolTCP, c.length-first.HeaderSize()))
	}
	o.Put(&c.offload)
	c.write(c.parts)
	c.first, c.parts = nil, c.parts[:0]
}
