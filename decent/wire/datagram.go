package wire

import (
	"fmt"
	"net/netip"
)

const (
	ipv4HeaderSize = 20
	ipv6HeaderSize = 40
	udpHeaderSize  = 8
	protocolUDP    = 17
	innerHopLimit  = 64
)

// A Datagram is a UDP packet with its IP header, as it travels inside an ECM or
// behind a data header.
type Datagram struct {
	From, To netip.AddrPort // of one family
	Payload  []byte
}

// AppendBinary appends the packet, with its checksums, to dst.
func (d Datagram) AppendBinary(dst []byte) ([]byte, error) {
	from, to := d.From.Addr(), d.To.Addr()
	if !from.IsValid() || from.BitLen() != to.BitLen() {
		return dst, fmt.Errorf("a datagram from %v to %v %w", from, to, ErrRange)
	}
	w := writer{out: dst}
	length := uint16(w.within("datagram length", udpHeaderSize+len(d.Payload), 0xffff-ipv4HeaderSize))
	w.out = AppendIPHeader(w.out, from, to, protocolUDP, int(length))
	udp := len(w.out)
	w.u16(d.From.Port())
	w.u16(d.To.Port())
	w.u16(length)
	w.u16(0)
	w.raw(d.Payload)
	sum := ^Sum(w.out[udp:], PseudoHeaderSum(from.AsSlice(), to.AsSlice(), protocolUDP, int(length)))
	if sum == 0 {
		sum = 0xffff // 0 would mean "no checksum"
	}
	be.PutUint16(w.out[udp+6:], sum)
	return w.out, w.err
}

// AppendIPHeader appends the IPv4 or IPv6 header of a packet that this node
// originates, with length bytes to follow.
func AppendIPHeader(dst []byte, from, to netip.Addr, protocol uint8, length int) []byte {
	w := writer{out: dst}
	if from.Is4() {
		w.u32(0x4500<<16 | uint32(ipv4HeaderSize+length))
		w.raw([]byte{0, 0, 0, 0, innerHopLimit, protocol, 0, 0})
	} else {
		w.u32(6 << 28)
		w.u16(uint16(length))
		w.raw([]byte{protocol, innerHopLimit})
	}
	w.raw(from.AsSlice())
	w.raw(to.AsSlice())
	if header := w.out[len(dst):]; from.Is4() {
		be.PutUint16(header[10:], ^Sum(header, 0))
	}
	return w.out
}

// DecodeDatagram reads a UDP packet that starts with its IP header.
func DecodeDatagram(b []byte) (Datagram, error) {
	r := reader{rest: b}
	d := r.datagram()
	return d, r.err
}

func (r *reader) datagram() Datagram {
	d := r.datagramInPlace()
	d.Payload = append([]byte(nil), d.Payload...)
	return d
}

// datagramInPlace does not copy the payload.
func (r *reader) datagramInPlace() Datagram {
	from, to := r.udpAddresses()
	udp := r.rest
	fromPort, toPort, length, sum := r.u16(), r.u16(), int(r.u16()), r.u16()
	payload := r.take(length - udpHeaderSize)
	if r.err != nil {
		return Datagram{}
	}
	// RFC 9301 §5.8 requires a checksum, but lispers.net sends none.
	if sum != 0 && Sum(udp[:length], PseudoHeaderSum(from, to, protocolUDP, length)) != 0xffff {
		r.fail(fmt.Errorf("%w of the inner UDP header", ErrChecksum))
	}
	fromAddr, _ := netip.AddrFromSlice(from)
	toAddr, _ := netip.AddrFromSlice(to)
	return Datagram{From: netip.AddrPortFrom(fromAddr, fromPort), To: netip.AddrPortFrom(toAddr, toPort), Payload: payload}
}

// udpAddresses consumes the IP header of a UDP packet.
func (r *reader) udpAddresses() (from, to []byte) {
	if len(r.rest) < ipv4HeaderSize {
		r.fail(ErrTruncated)
		return nil, nil
	}
	var protocol uint8
	switch version, words := int(r.rest[0]>>4), int(r.rest[0]&0xf); {
	case version == 4 && words*4 >= ipv4HeaderSize:
		if h := r.take(words * 4); h != nil {
			protocol, from, to = h[9], h[12:16], h[16:20]
		}
	case version == 6:
		if h := r.take(ipv6HeaderSize); h != nil {
			protocol, from, to = h[6], h[8:24], h[24:40]
		}
	default:
		r.failf(ErrMalformed, "inner IP header starts with %#x", int(r.rest[0]))
	}
	if protocol != protocolUDP {
		r.failf(ErrMalformed, "inner protocol %d is not UDP", int(protocol))
	}
	return from, to
}
