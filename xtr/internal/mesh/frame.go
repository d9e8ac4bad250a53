package mesh

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/crypto/cryptobyte"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// A frame is what a data packet in instance-ID 0xffffff carries between members. Its
// first byte is its kind. It is sealed, except for a control frame inside a relayed
// packet. Unknown kinds, and bytes behind the last field, are skipped.
type kind uint8

const (
	kindForward   kind = 1 + iota // to a relay: destination (16), data packet
	kindForwarded                 // from a relay: the source's node RLOC (16), data packet
	kindRefused                   // from a relay: a destination (16) that it cannot reach
	kindControl                   // the sender's relays, from, to, control message
	kindPing                      // nonce (8), run (4)
	kindPong                      // nonce (8), flags, where the ping came from, a twin's address or none
	kindCall                      // flags, the sender's addresses: ping me there
)

const (
	pongRelays = 1 << iota // I pass packets on
)

const (
	callAnswer = 1 << iota // send me yours too
	callMoved              // my old address is gone
)

const (
	// RelayHeaderSize is the start of a frame that carries a data packet.
	RelayHeaderSize = 1 + 16
	// RelayOverhead is what a packet gains on its way to or from a relay.
	RelayOverhead = wire.DataHeaderSize + session.Overhead + RelayHeaderSize
	// stream is the mesh's own in each session.
	stream = session.Streams - 1
)

var (
	sealedHeader = wire.DataHeader{HasInstance: true, Instance: wire.ControlInstance, KeyID: session.KeyID}.Append(nil)
	clearHeader  = wire.DataHeader{HasInstance: true, Instance: wire.ControlInstance}.Append(nil)
)

// Wrap seals into out, which has exactly the room, a packet that a relay is to pass on.
// The packet stands in frame, behind RelayHeaderSize bytes of room.
func Wrap(out, frame []byte, to netip.Addr, relay *session.Session, stream int) {
	putRelayHeader(frame, kindForward, to)
	copy(out, sealedHeader)
	relay.Seal(out, frame, stream)
}

func putRelayHeader(frame []byte, k kind, node netip.Addr) {
	addr := node.As16()
	frame[0] = byte(k)
	copy(frame[1:], addr[:])
}

func relayedNode(frame []byte) netip.Addr { return netip.AddrFrom16([16]byte(frame[1:])).Unmap() }

func seal(dst []byte, s *session.Session, frame []byte) []byte {
	out := append(append(dst[:0], sealedHeader...), make([]byte, len(frame)+session.Overhead)...)
	s.Seal(out, frame, stream)
	return out
}

// An address in a frame is its length, its bytes and its port; a list has its count first.
func appendAddr(b []byte, a netip.AddrPort) []byte {
	raw := a.Addr().AsSlice()
	return binary.BigEndian.AppendUint16(append(append(b, byte(len(raw))), raw...), a.Port())
}

func appendAddrs(b []byte, all []netip.AddrPort) []byte {
	b = append(b, byte(len(all)))
	for _, a := range all {
		b = appendAddr(b, a)
	}
	return b
}

// A fields reads a frame. After the first failure, ok stays false.
type fields struct {
	rest cryptobyte.String
	ok   bool
}

func fieldsOf(frame []byte) *fields { return &fields{rest: frame[1:], ok: true} }

func (f *fields) u8() (v uint8)   { f.ok = f.rest.ReadUint8(&v) && f.ok; return v }
func (f *fields) u32() (v uint32) { f.ok = f.rest.ReadUint32(&v) && f.ok; return v }
func (f *fields) u64() (v uint64) { f.ok = f.rest.ReadUint64(&v) && f.ok; return v }

func (f *fields) addr() netip.AddrPort {
	var raw cryptobyte.String
	var port uint16
	f.ok = f.rest.ReadUint8LengthPrefixed(&raw) && f.rest.ReadUint16(&port) && f.ok
	addr, _ := netip.AddrFromSlice(raw) // none, if the length is neither 4 nor 16
	return netip.AddrPortFrom(addr.Unmap(), port)
}

// addrs keeps only what can be one host's.
func (f *fields) addrs() (all []netip.AddrPort) {
	for count := f.u8(); count > 0 && f.ok; count-- {
		if a := f.addr(); len(all) < maxAddresses && isHost(a.Addr()) {
			all = append(all, a)
		}
	}
	return all
}

func isHost(addr netip.Addr) bool {
	return (addr.IsGlobalUnicast() || addr.IsLoopback()) && !wire.IsNodeRLOC(addr)
}

func dataPort(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, wire.DataPort) }
