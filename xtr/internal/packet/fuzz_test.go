package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func samplePackets() (all []IP) {
	for _, f := range []flow{{is4: true}, {}, {is4: true, udp: true}, {udp: true}} {
		p := f.build(fields{ttl: 64, tos: ect0}, make([]byte, 100))
		all = append(all, p, HostUnreachable.Append(nil, p, p.Destination()))
	}
	return all
}

func headerSum(p IP) uint16 {
	if !p.Is4() {
		return 0
	}
	return wire.Sum(p[:p.HeaderSize()], 0) % 0xffff // ones' complement has two zeros
}

// Edits change their field alone, and an error quotes the packet that drew it.
func FuzzHeaders(f *testing.F) {
	for _, p := range samplePackets() {
		f.Add([]byte(p), uint8(9), uint8(ecnCE))
	}
	f.Fuzz(func(t *testing.T, input []byte, ttl, tos uint8) {
		start, startOK := ParseStart(slices.Clone(input))
		if whole, ok := Parse(input); ok && (!startOK || !slices.Equal(whole, start)) {
			t.Fatalf("%x is %x as a whole, and %x as a start", input, whole, start)
		}
		if !startOK {
			return
		}
		p := slices.Clone(start)
		p.SetTTL(ttl)
		p.SetTOS(tos)
		if p.TTL() != ttl || p.TOS() != tos || headerSum(p) != headerSum(start) || p.FlowHash() != start.FlowHash() || p.LISPHeaders() != start.LISPHeaders() {
			t.Fatalf("%x became %x", start, p)
		}
		if reply := TooBig(1280).Append(nil, start, start.Destination()); reply != nil {
			parsed, ok := Parse(reply)
			if !ok || len(parsed) != len(reply) || len(reply) > MinIPv6MTU || !parsed.IsICMPError() || !bytes.HasPrefix(start, parsed.Payload()[icmpHeaderSize:]) {
				t.Fatalf("%x draws %x", start, reply)
			}
		}
	})
}

// fragmentOf returns the data of a packet, and its place in the whole.
func fragmentOf(p IP) (data []byte, offset int, more bool) {
	switch data = p.Payload(); {
	case p.Is4():
		return data, int(be.Uint16(p[6:])&ipv4OffsetMask) * 8, be.Uint16(p[6:])&ipv4MoreFragments != 0
	case p.Protocol() == headerFragment:
		return data[fragmentHeaderSize:], int(be.Uint16(data[2:]) &^ 7), data[3]&1 != 0
	default:
		return data, 0, false
	}
}

func FuzzFragment(f *testing.F) {
	for _, p := range samplePackets() {
		f.Add([]byte(p), uint16(80))
	}
	f.Fuzz(func(t *testing.T, input []byte, mtu uint16) {
		var pieces []IP
		p, ok := Parse(input)
		if !ok || !p.Fragment(int(mtu), func(size int) []byte {
			pieces = append(pieces, make([]byte, size))
			return pieces[len(pieces)-1]
		}) {
			return
		}
		want, first, moreAfterAll := fragmentOf(p)
		var got []byte
		for i, piece := range pieces {
			data, offset, more := fragmentOf(piece)
			if parsed, _ := Parse(piece); len(parsed) != len(piece) || len(piece) > int(mtu) || headerSum(piece) != headerSum(p) ||
				offset != first+len(got) || more != (moreAfterAll || i < len(pieces)-1) {
				t.Fatalf("piece %d of %x is %x", i, p, piece)
			}
			got = append(got, data...)
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("the pieces of %x add up to %x", p, got)
		}
	})
}

// What the host makes of a joined packet is what arrived, but for the IPv4 ID of a
// packet that cannot be fragmented, which means nothing (RFC 6864).
func FuzzCoalesce(f *testing.F) {
	for _, each := range []flow{{is4: true}, {}, {udp: true}} {
		f.Add([]byte(slices.Concat(each.segments(make([]byte, 25), 10)...)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var packets, got []IP
		for p, ok := Parse(slices.Clone(input)); ok; p, ok = Parse(slices.Clone(input)) {
			packets, input = append(packets, sealed(p)), input[len(p):]
		}
		for _, frame := range coalesce(packets) {
			got = append(got, cut(t, frame)...)
		}
		for _, p := range slices.Concat(packets, got) {
			if p.Is4() && !p.MayFragment() {
				clear(p[4:6])
			}
			sealed(p)
		}
		if !samePackets(got, packets) {
			t.Fatalf("%x became %x", packets, got)
		}
	})
}

// sealed makes the checksums right, which chance would not.
func sealed(p IP) IP {
	if p.Is4() {
		clear(p[10:12])
		putChecksum(p[:p.HeaderSize()], 10, 0)
	}
	if tcp := p.Payload(); p.Protocol() == ProtocolTCP && len(tcp) >= tcpHeaderSize {
		clear(tcp[tcpChecksum:][:2])
		putChecksum(tcp, tcpChecksum, p.pseudoSum(ProtocolTCP, len(tcp)))
	}
	if udp := p.Payload(); p.Protocol() == ProtocolUDP && len(udp) >= UDPHeaderSize {
		clear(udp[udpChecksum:][:2])
		putChecksum(udp, udpChecksum, p.pseudoSum(ProtocolUDP, len(udp)))
	}
	return p
}

// report encodes an IGMPv3 or MLDv2 report.
func report(from netip.Addr, memberships []Membership) IP {
	protocol, message := uint8(protocolIGMP), []byte{igmp3Report, 0, 0, 0, 0, 0}
	if from.Is6() {
		protocol, message = headerHopByHop, []byte{ProtocolICMPv6, 0, 0, 0, 0, 0, 0, 0, mld2Report, 0, 0, 0, 0, 0}
	}
	message = be.AppendUint16(message, uint16(len(memberships)))
	for _, m := range memberships {
		message = be.AppendUint16(append(message, byte(m.Change), 0), uint16(len(m.Sources)))
		for _, addr := range append([]netip.Addr{m.Group}, m.Sources...) {
			message = append(message, addr.AsSlice()...)
		}
	}
	return append(wire.AppendIPHeader(nil, from, from, protocol, len(message)), message...)
}

func FuzzMemberships(f *testing.F) {
	for from, group := range map[string]string{"10.0.0.1": "233.252.1.1", "fe80::1": "ff3e::1"} {
		host, group := netip.MustParseAddr(from), netip.MustParseAddr(group)
		f.Add([]byte(report(host, []Membership{{ToExclude, group, nil}, {AllowSources, group, []netip.Addr{host}}})))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		p, ok := Parse(input)
		if !ok {
			return
		}
		first := slices.Collect(p.Memberships())
		second := slices.Collect(report(p.Source(), first).Memberships())
		if len(first) > 0 && !p.IsMembership() || !slices.EqualFunc(first, second, func(a, b Membership) bool {
			return a.Change == b.Change && a.Group == b.Group && slices.Equal(a.Sources, b.Sources)
		}) {
			t.Fatalf("%v came back as %v", first, second)
		}
	})
}
