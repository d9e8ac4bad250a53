// Package packet reads and edits the IP packets that cross the tunnel, in place
// and without allocating.
package packet

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var be = binary.BigEndian

// Header sizes, without options.
const (
	IPv4HeaderSize = 20
	IPv6HeaderSize = 40
	UDPHeaderSize  = 8
	tcpHeaderSize  = 20
)

// IP protocol numbers.
const (
	ProtocolICMP   = 1
	ProtocolTCP    = 6
	ProtocolUDP    = 17
	ProtocolICMPv6 = 58
	protocolSCTP   = 132
)

const (
	ipv4DontFragment  = 0x4000
	ipv4MoreFragments = 0x2000
	ipv4OffsetMask    = 0x1fff
)

// IP is an IPv4 or IPv6 packet whose header has been checked by [Parse].
type IP []byte

// Parse checks that b holds the whole of an IP packet, and cuts off any padding.
func Parse(b []byte) (IP, bool) {
	total, ok := length(b)
	if !ok || total > len(b) {
		return nil, false
	}
	return IP(b[:total]), true
}

// ParseStart is [Parse] for the start of a packet, as an ICMP error quotes it.
func ParseStart(b []byte) (IP, bool) {
	total, ok := length(b)
	return IP(b[:min(total, len(b))]), ok
}

// length returns what a packet's header gives as its length, if b holds that header.
func length(b []byte) (total int, ok bool) {
	var header int
	switch {
	case len(b) >= IPv4HeaderSize && b[0]>>4 == 4:
		header, total = int(b[0]&0xf)*4, int(be.Uint16(b[2:]))
	case len(b) >= IPv6HeaderSize && b[0]>>4 == 6:
		header, total = IPv6HeaderSize, IPv6HeaderSize+int(be.Uint16(b[4:]))
	}
	return total, header >= IPv4HeaderSize && header <= min(total, len(b))
}

// Is4 reports whether p is IPv4.
func (p IP) Is4() bool { return p[0]>>4 == 4 }

// HeaderSize returns the length of the IP header: with IPv4's options, but
// without IPv6's extension headers.
func (p IP) HeaderSize() int {
	if p.Is4() {
		return int(p[0]&0xf) * 4
	}
	return IPv6HeaderSize
}

// Protocol returns the type of what follows the IP header.
func (p IP) Protocol() uint8 {
	if p.Is4() {
		return p[9]
	}
	return p[6]
}

// Payload returns what follows the IP header.
func (p IP) Payload() []byte { return p[p.HeaderSize():] }

// addresses returns the source and the destination, which stand together.
func (p IP) addresses() []byte {
	if p.Is4() {
		return p[12:20]
	}
	return p[8:40]
}

// SameAddresses reports whether two packets have one source and one destination.
func (p IP) SameAddresses(other IP) bool { return string(p.addresses()) == string(other.addresses()) }

// Source returns the source address.
func (p IP) Source() netip.Addr {
	if p.Is4() {
		return netip.AddrFrom4([4]byte(p[12:]))
	}
	return netip.AddrFrom16([16]byte(p[8:]))
}

// Destination returns the destination address.
func (p IP) Destination() netip.Addr {
	if p.Is4() {
		return netip.AddrFrom4([4]byte(p[16:]))
	}
	return netip.AddrFrom16([16]byte(p[24:]))
}

// TTL returns the time to live, or the hop limit.
func (p IP) TTL() uint8 {
	if p.Is4() {
		return p[8]
	}
	return p[7]
}

// SetTTL changes the time to live, or the hop limit.
func (p IP) SetTTL(ttl uint8) {
	if p.Is4() {
		p.setWord(8, uint16(ttl)<<8|uint16(p[9]))
	} else {
		p[7] = ttl
	}
}

// TOS returns the DSCP and ECN bits.
func (p IP) TOS() uint8 {
	if p.Is4() {
		return p[1]
	}
	return p[0]<<4 | p[1]>>4
}

// SetTOS changes the DSCP and ECN bits.
func (p IP) SetTOS(tos uint8) {
	if p.Is4() {
		p.setWord(0, uint16(p[0])<<8|uint16(tos))
	} else {
		p[0], p[1] = 6<<4|tos>>4, tos<<4|p[1]&0xf
	}
}

// setWord changes 16 bits of an IPv4 header and adjusts its checksum (RFC 1624),
// so that a header that was damaged stays so.
func (p IP) setWord(offset int, value uint16) {
	sum := uint32(^be.Uint16(p[10:])) + uint32(^be.Uint16(p[offset:])) + uint32(value)
	sum = sum>>16 + sum&0xffff
	be.PutUint16(p[offset:], value)
	be.PutUint16(p[10:], ^uint16(sum>>16+sum))
}

// setLength writes the packet's total length into its header.
func (p IP) setLength(length int) {
	if p.Is4() {
		p.setWord(2, uint16(length))
	} else {
		be.PutUint16(p[4:], uint16(length-IPv6HeaderSize))
	}
}

func (p IP) isIPv4Fragment() bool {
	return p.Is4() && be.Uint16(p[6:])&(ipv4MoreFragments|ipv4OffsetMask) != 0
}

// Ports returns the source and destination port, if the packet shows them. No
// fragment does, so that all parts of one packet count as one flow.
func (p IP) Ports() (source, destination uint16, ok bool) {
	protocol, payload := p.Protocol(), p.Payload()
	if protocol != ProtocolTCP && protocol != ProtocolUDP && protocol != protocolSCTP || len(payload) < 4 || p.isIPv4Fragment() {
		return 0, 0, false
	}
	return be.Uint16(payload), be.Uint16(payload[2:]), true
}

// LISPHeaders returns how many LISP data headers p has inside it, up to 2.
func (p IP) LISPHeaders() int {
	const before = UDPHeaderSize + wire.DataHeaderSize
	for count := 0; ; count++ {
		_, port, ok := p.Ports()
		if count == 2 || !ok || port != wire.DataPort || p.Protocol() != ProtocolUDP || len(p.Payload()) < before {
			return count
		}
		if p, ok = ParseStart(p.Payload()[before:]); !ok {
			return count + 1
		}
	}
}

var flowSeed = maphash.MakeSeed()

// FlowHash returns a number that is the same for all packets of one flow (RFC 9300 §12).
func (p IP) FlowHash() uint64 {
	var tuple [32 + 5]byte
	n := copy(tuple[:], p.addresses())
	if _, _, ok := p.Ports(); ok {
		tuple[n] = p.Protocol()
		n += 1 + copy(tuple[n+1:n+5], p.Payload())
	}
	return maphash.Bytes(flowSeed, tuple[:n])
}

// pseudoSum returns the sum with which the checksum of a payload of this length starts.
func (p IP) pseudoSum(protocol uint8, length int) uint16 {
	return wire.PseudoHeaderSum(p.addresses(), nil, protocol, length)
}
