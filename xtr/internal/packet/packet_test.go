package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"
)

// A flow builds packets with gopacket, which is the reference for lengths and checksums.
type flow struct {
	is4, udp bool
	port     uint16
}

type fields struct {
	id       uint16
	seq      uint32
	push     bool
	ttl, tos uint8
}

func (f flow) build(v fields, payload []byte) IP {
	protocol := layers.IPProtocolTCP
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.TCP{
		SrcPort: layers.TCPPort(f.port), DstPort: 22, Seq: v.seq, Ack: 5, ACK: true, PSH: v.push, Window: 100,
		Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: make([]byte, 8)}},
	}
	if f.udp {
		protocol, transport = layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(f.port), DstPort: 443}
	}
	var ip interface {
		gopacket.SerializableLayer
		gopacket.NetworkLayer
	} = &layers.IPv4{Version: 4, Id: v.id, TTL: v.ttl, TOS: v.tos, Protocol: protocol, SrcIP: []byte{10, 0, 0, 1}, DstIP: []byte{10, 0, 0, 2}}
	if !f.is4 {
		ip = &layers.IPv6{
			Version: 6, HopLimit: v.ttl, TrafficClass: v.tos, FlowLabel: 0xabcde, NextHeader: protocol,
			SrcIP: netip.MustParseAddr("fd00::1").AsSlice(), DstIP: netip.MustParseAddr("fd00::2").AsSlice(),
		}
	}
	out := gopacket.NewSerializeBuffer()
	_ = transport.SetNetworkLayerForChecksum(ip)
	if err := gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, transport, gopacket.Payload(payload)); err != nil {
		panic(err)
	}
	return out.Bytes()
}

// segments cuts a payload as a sender without offloads would.
func (f flow) segments(payload []byte, size int) []IP {
	var all []IP
	for i, chunk := range slices.Collect(slices.Chunk(payload, size)) {
		all = append(all, f.build(fields{id: uint16(65530 + i), seq: uint32(i*size) - 100, push: (i+1)*size >= len(payload), ttl: 64}, chunk))
	}
	return all
}

func drawPayload(t *rapid.T) (payload []byte, segmentSize int) {
	segmentSize = rapid.IntRange(1, 1400).Draw(t, "segment size")
	pattern := rapid.SliceOfN(rapid.Byte(), 7, 7).Draw(t, "pattern")
	length := rapid.IntRange(1, min(60_000, 100*segmentSize)).Draw(t, "length")
	return bytes.Repeat(pattern, length/7+1)[:length], segmentSize
}

func cut(t interface{ Fatal(...any) }, frame []byte) []IP {
	var s Segmenter
	f, ok := ParseFrame(frame)
	if !ok || !s.Reset(f) {
		t.Fatal("the frame is refused")
	}
	var all []IP
	for segment := s.Next(); segment != nil; segment = s.Next() {
		all = append(all, slices.Clone(segment))
	}
	return all
}

func samePackets(a, b []IP) bool { return slices.EqualFunc(a, b, slices.Equal) }

func TestSegmentsEqualThoseOfASenderWithoutOffloads(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := flow{is4: rapid.Bool().Draw(t, "IPv4"), udp: rapid.Bool().Draw(t, "UDP")}
		payload, size := drawPayload(t)
		whole := f.build(fields{id: 65530, seq: 1<<32 - 100, push: true, ttl: 64}, payload)
		offload := Offload{Flags: needsChecksum, Segmentation: segmentTCPv6, SegmentSize: uint16(size), ChecksumStart: uint16(whole.HeaderSize())}
		if f.udp {
			offload.Segmentation = segmentUDP
		}
		var header [OffloadSize]byte
		offload.Put(&header)
		if !samePackets(cut(t, append(header[:], whole...)), f.segments(payload, size)) {
			t.Fatal("the segments differ")
		}
	})
}

// coalesce returns the frames that the packets become.
func coalesce(packets []IP) (frames [][]byte) {
	c := NewCoalescer(Joinable{TCP: true, UDP: true}, func(parts [][]byte) { frames = append(frames, slices.Concat(parts...)) })
	for _, p := range packets {
		c.Add(slices.Clone(p))
	}
	c.Flush()
	return frames
}

func TestCoalescingAStreamGivesOneFrame(t *testing.T) {
	for _, f := range []flow{{is4: true}, {is4: false}} {
		for _, f.udp = range []bool{false, true} {
			if frames := coalesce(f.segments(make([]byte, 50_000), 1300)); len(frames) != 1 {
				t.Errorf("%+v: got %d frames", f, len(frames))
			}
		}
	}
	if frames := coalesce(flow{udp: true}.segments(make([]byte, maxDatagrams+1), 1)); len(frames) != 2 || len(cut(t, frames[0])) != maxDatagrams {
		t.Errorf("got %d frames", len(frames))
	}
}

func TestOnlyAPacketThatTheHostHasNotVouchedForCanBeDamaged(t *testing.T) {
	for _, f := range []flow{{is4: true}, {is4: true, udp: true}, {}, {udp: true}} {
		p := f.segments([]byte("payload"), 10)[0]
		before := Frame{IP: p}.IsDamaged()
		p[len(p)-1]++
		if before || !(Frame{IP: p}).IsDamaged() || (Frame{Offload{Flags: needsChecksum}, p}).IsDamaged() {
			t.Errorf("%+v is misjudged", f)
		}
	}
}

func TestCoalescingChangesNoPacketWhateverArrives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := flow{is4: rapid.Bool().Draw(t, "IPv4"), udp: rapid.Bool().Draw(t, "UDP")}
		packets := f.segments(drawPayload(t))
		for range rapid.IntRange(0, 4).Draw(t, "mishaps") {
			i := rapid.IntRange(0, len(packets)-1).Draw(t, "where")
			switch rapid.IntRange(0, 3).Draw(t, "what") {
			case 0:
				packets = slices.Insert(packets, i, flow{is4: rapid.Bool().Draw(t, "IPv4"), udp: f.udp, port: 1}.segments([]byte{1}, 1)...)
			case 1:
				packets[0], packets[i] = packets[i], packets[0]
			case 2:
				packets[i][len(packets[i])-1]++ // must still fail its checksum afterwards
			default:
				packets[i].SetTOS(ecnCE)
			}
		}
		var got []IP
		for _, frame := range coalesce(packets) {
			got = append(got, cut(t, frame)...)
		}
		if !samePackets(got, packets) {
			t.Fatal("the packets differ")
		}
	})
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	segments := flow{is4: true}.segments(make([]byte, 5000), 1000)
	c := NewCoalescer(Joinable{TCP: true}, func([][]byte) {})
	var s Segmenter
	allocations := testing.AllocsPerRun(10, func() {
		for _, p := range segments {
			p.FlowHash()
			s.Reset(Frame{IP: p})
			c.Add(s.Next())
		}
		c.Flush()
	})
	if allocations > 0 {
		t.Errorf("got %v allocations", allocations)
	}
}

func TestDecapsulationFollowsRFC6040Figure4(t *testing.T) {
	const drop, dscp = 9, 0xb8
	order := [4]uint8{notECT, ect0, ect1, ecnCE}
	table := [4][4]uint8{{notECT, notECT, notECT, drop}, {ect0, ect0, ect1, ecnCE}, {ect1, ect1, ect1, ecnCE}, {ecnCE, ecnCE, ecnCE, ecnCE}}
	for _, f := range []flow{{is4: true}, {is4: false}} {
		for row, inner := range order {
			for column, outer := range order {
				p, want := f.build(fields{ttl: 64, tos: inner}, nil), table[row][column]
				passed := p.Decapsulate(60, dscp|outer)
				if passed != (want != drop) || passed && !slices.Equal(p, f.build(fields{ttl: 60, tos: dscp | want}, nil)) {
					t.Errorf("%+v, inner %d, outer %d: passed %v, as %x", f, inner, outer, passed, p)
				}
			}
		}
		if p := f.build(fields{ttl: 5}, nil); !p.Decapsulate(64, 0) || p.TTL() != 5 {
			t.Errorf("%+v: the TTL rose to %d", f, p.TTL())
		}
	}
}

func TestAnICMPErrorIsValidAndDrawsNoOther(t *testing.T) {
	for f, first := range map[flow]gopacket.LayerType{{is4: true}: layers.LayerTypeIPv4, {is4: false}: layers.LayerTypeIPv6} {
		p := f.build(fields{ttl: 64}, make([]byte, 1400))
		reply := IP(HostUnreachable.Append(nil, p, p.Destination()))
		decoded := gopacket.NewPacket(reply, first, gopacket.Default)
		if icmp, ok := decoded.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok {
			_ = icmp.SetNetworkLayerForChecksum(decoded.NetworkLayer())
		}
		if err, wrong := decoded.VerifyChecksums(); err != nil || len(wrong) > 0 || len(reply) > MinIPv6MTU || reply.Destination() != p.Source() {
			t.Errorf("%+v: %v, %v in %v", f, err, wrong, decoded)
		}
		if HostUnreachable.Append(nil, reply, reply.Destination()) != nil {
			t.Errorf("%+v: an error draws an error", f)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(coalesce(flow{is4: true}.segments(make([]byte, 30), 10))[0])
	f.Add(coalesce(flow{}.segments(make([]byte, 30), 10))[0])
	f.Fuzz(func(t *testing.T, frame []byte) {
		var s Segmenter
		parsed, ok := ParseFrame(frame)
		if !ok {
			return
		}
		offload, p := parsed.Offload, parsed.IP
		p.LISPHeaders()
		for range p.Memberships() {
			continue
		}
		p.Fragment(64, func(size int) []byte { return make([]byte, size) })
		p.FlowHash()
		HostUnreachable.Append(nil, p, p.Destination())
		coalesce([]IP{p, p})
		for ok = s.Reset(parsed); ok && offload.Segmentation != 0; {
			segment := s.Next()
			if ok = segment != nil; ok {
				if parsed, valid := Parse(segment); !valid || len(parsed) != len(segment) {
					t.Fatalf("the segment %x is not a packet", segment)
				}
			}
		}
	})
}

func TestFragmentsFitAndReassembleEvenWhenCutTwice(t *testing.T) {
	fragment := func(p IP, mtu int) (pieces []IP) {
		p.Fragment(mtu, func(size int) []byte {
			pieces = append(pieces, make([]byte, size))
			return pieces[len(pieces)-1]
		})
		return pieces
	}
	rapid.Check(t, func(t *rapid.T) {
		f := flow{is4: rapid.Bool().Draw(t, "IPv4"), udp: true}
		whole := f.build(fields{id: 7, ttl: 64}, rapid.SliceOfN(rapid.Byte(), 1, 1400).Draw(t, "payload"))
		mtu, got := rapid.IntRange(100, 1400).Draw(t, "MTU"), []byte{}
		var pieces []IP
		for _, piece := range fragment(whole, mtu+100) {
			pieces = append(pieces, fragment(piece, mtu)...)
		}
		for i, piece := range pieces {
			var offset uint16
			var more bool
			var data []byte
			if f.is4 {
				ip := gopacket.NewPacket(piece, layers.LayerTypeIPv4, gopacket.Default).NetworkLayer().(*layers.IPv4)
				_, result := ip.VerifyChecksum()
				offset, more, data = ip.FragOffset, ip.Flags&layers.IPv4MoreFragments != 0, ip.Payload
				if !result.Valid {
					t.Fatalf("piece %d has a bad checksum", i)
				}
			} else {
				header := gopacket.NewPacket(piece, layers.LayerTypeIPv6, gopacket.Default).Layer(layers.LayerTypeIPv6Fragment).(*layers.IPv6Fragment)
				offset, more, data = header.FragmentOffset, header.MoreFragments, header.Payload
			}
			if len(piece) > mtu || int(offset)*8 != len(got) || more != (i < len(pieces)-1) {
				t.Fatalf("piece %d has %d bytes at %d, more: %v", i, len(piece), offset*8, more)
			}
			got = append(got, data...)
		}
		if !bytes.Equal(got, whole.Payload()) {
			t.Fatal("the pieces do not add up")
		}
	})
}
