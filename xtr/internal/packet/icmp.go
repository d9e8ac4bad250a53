package packet

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	icmpHeaderSize = 8
	// An error is no longer than every link can carry (RFC 1812 §4.3.2.3, RFC 4443 §2.4).
	maxICMPv4Error = 576
	// MinIPv6MTU is what every link that carries IPv6 must take.
	MinIPv6MTU = 1280
)

// An ICMPError is a kind of error, in both families' numbers.
type ICMPError struct {
	type4, code4, type6, code6 uint8
	value                      uint32
}

// The errors that a tunnel router sends.
var (
	HostUnreachable = ICMPError{type4: 3, code4: 1, type6: 1, code6: 3}
	Prohibited      = ICMPError{type4: 3, code4: 13, type6: 1, code6: 1}
	TimeExceeded    = ICMPError{type4: 11, type6: 3}
)

// TooBig returns the error that tells a sender the largest packet that fits.
func TooBig(mtu int) ICMPError { return ICMPError{type4: 3, code4: 4, type6: 2, value: uint32(mtu)} }

// IsTooBig reports whether e came from [TooBig].
func (e ICMPError) IsTooBig() bool { return e == TooBig(int(e.value)) }

// Append appends the error packet that answers p, with from as its source. It
// returns nil for a packet that must draw no error (RFC 1122 §3.2.2, RFC 4443 §2.4).
func (e ICMPError) Append(dst []byte, p IP, from netip.Addr) []byte {
	to := p.Source()
	if to.IsUnspecified() || to.IsMulticast() || p.Destination().IsMulticast() && (!e.IsTooBig() || p.Is4()) || p.IsICMPError() ||
		p.Is4() && be.Uint16(p[6:])&ipv4OffsetMask != 0 {
		return nil
	}
	protocol, kind, code, room := uint8(ProtocolICMPv6), e.type6, e.code6, MinIPv6MTU-IPv6HeaderSize
	if p.Is4() {
		protocol, kind, code, room = ProtocolICMP, e.type4, e.code4, maxICMPv4Error-IPv4HeaderSize
	}
	quoted := p[:min(len(p), room-icmpHeaderSize)]
	start := len(dst)
	dst = wire.AppendIPHeader(dst, from, to, protocol, icmpHeaderSize+len(quoted))
	dst = append(be.AppendUint32(append(dst, kind, code, 0, 0), e.value), quoted...)
	IP(dst[start:]).sealICMP()
	return dst
}

func (p IP) sealICMP() {
	var sum uint16
	icmp := p.Payload()
	if !p.Is4() {
		sum = p.pseudoSum(ProtocolICMPv6, len(icmp))
	}
	be.PutUint16(icmp[2:], 0)
	putChecksum(icmp, 2, sum)
}

// Quoted returns the start of the packet that an ICMP error is about.
func (p IP) Quoted() (IP, bool) {
	if !p.IsICMPError() || len(p.Payload()) < icmpHeaderSize {
		return nil, false
	}
	return ParseStart(p.Payload()[icmpHeaderSize:])
}

// IsICMPError reports whether p is an ICMP error message.
func (p IP) IsICMPError() bool {
	icmp := p.Payload()
	switch {
	case len(icmp) == 0:
		return false
	case p.Is4():
		kind := icmp[0]
		return p.Protocol() == ProtocolICMP && (kind == 3 || kind == 4 || kind == 5 || kind == 11 || kind == 12)
	default:
		return p.Protocol() == ProtocolICMPv6 && icmp[0] < 128
	}
}
