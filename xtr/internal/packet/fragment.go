package packet

import "math/rand/v2"

const (
	headerHopByHop     = 0
	headerRouting      = 43
	headerFragment     = 44
	fragmentHeaderSize = 8
)

// MayFragment reports whether a router may cut p up: IPv4, with DF clear.
func (p IP) MayFragment() bool { return p.Is4() && be.Uint16(p[6:])&ipv4DontFragment == 0 }

// Fragment cuts p into pieces of about equal length (RFC 9300 §7.1), none longer
// than mtu, and writes each into the space that next returns. It reports false for
// an IPv6 packet with headers that every piece would have to repeat.
func (p IP) Fragment(mtu int, next func(size int) []byte) bool {
	header, data := p[:p.HeaderSize()], p.Payload()
	var extension [fragmentHeaderSize]byte // IPv6's
	var extra int
	var offset int // of data, in the packet that the host sent
	var more bool
	switch protocol := p.Protocol(); {
	case p.Is4():
		field := be.Uint16(p[6:])
		offset, more = int(field&ipv4OffsetMask)*8, field&ipv4MoreFragments != 0
	case protocol == headerHopByHop || protocol == headerRouting || len(data) < fragmentHeaderSize:
		return false
	case protocol == headerFragment:
		extra, data = copy(extension[:], data), data[fragmentHeaderSize:]
		offset, more = int(be.Uint16(extension[2:])&^7), extension[3]&1 != 0
	default:
		extra, extension[0] = fragmentHeaderSize, protocol
		be.PutUint32(extension[4:], rand.Uint32())
	}
	room := (mtu - len(header) - extra) &^ 7
	if room <= 0 || len(data) == 0 || offset+len(data) > maxPacketSize {
		return false
	}
	pieces := (len(data) + room - 1) / room
	step := ((len(data)+pieces-1)/pieces + 7) &^ 7
	for start := 0; start < len(data); start += step {
		chunk := data[start:min(start+step, len(data))]
		piece := IP(next(len(header) + extra + len(chunk)))
		copy(piece, header)
		copy(piece[len(header):], extension[:extra])
		copy(piece[len(header)+extra:], chunk)
		piece.setLength(len(piece))
		piece.setFragment(offset+start, more || start+len(chunk) < len(data))
	}
	return true
}

func (p IP) setFragment(offset int, more bool) {
	var flag uint16
	if more {
		flag = 1
	}
	if p.Is4() {
		p.setWord(6, uint16(offset/8)|flag*ipv4MoreFragments)
		return
	}
	p[6] = headerFragment
	be.PutUint16(p[IPv6HeaderSize+2:], uint16(offset)|flag)
}
