package store

import (
	"encoding/binary"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A packedRecord is an IP prefix with IP locators, less its mask length. Unlike a
// wire.Record it has no pointers, and the least is 24 bytes and not 120:
//
//	| flags, action | instance-ID | TTL | version | address |
//	| priority | weight | M priority | M weight | flags | address |   for each locator
type packedRecord []byte

// The sizes of the parts, up to their addresses.
const (
	packedHead    = 11
	packedLocator = 5
)

const (
	flagIPv6 byte = 1 << iota
	flagAuthoritative
	flagLocal
	flagProbed
	flagReachable
	actionShift = iota
)

var native = binary.NativeEndian

// pack appends to room. It fails if anything would be lost.
func pack(room []byte, rec wire.Record) (packedRecord, bool) {
	if rec.EID.Kind() != wire.KindIP || rec.Action > 0xff>>actionShift {
		return nil, false
	}
	addr := rec.EID.Prefix().Addr()
	room = append(room, flagIf(addr.Is6(), flagIPv6)|flagIf(rec.Authoritative, flagAuthoritative)|byte(rec.Action)<<actionShift)
	room = native.AppendUint32(native.AppendUint32(room, rec.EID.Instance()), uint32(rec.TTL))
	room = appendAddr(native.AppendUint16(room, rec.Version), addr)
	for _, l := range rec.Locators {
		ip, _ := l.Address.(wire.IP)
		if !ip.IsValid() || ip.Zone() != "" {
			return nil, false
		}
		flags := flagIf(ip.Is6(), flagIPv6) | flagIf(l.Local, flagLocal) | flagIf(l.Probed, flagProbed) | flagIf(l.Reachable, flagReachable)
		room = appendAddr(append(room, l.Priority, l.Weight, l.MulticastPriority, l.MulticastWeight, flags), ip.Addr)
	}
	return room, true
}

func (p packedRecord) unpack(bits uint8) wire.Record {
	plain := p.unpackInto(wire.PlainRecord{Addrs: make([]netip.Addr, 0, 4)}, bits)
	for i, addr := range plain.Addrs {
		plain.Locators[i].Address = wire.IP{Addr: addr}
	}
	return plain.Record
}

// unpackInto reuses the slices of room.
func (p packedRecord) unpackInto(room wire.PlainRecord, bits uint8) wire.PlainRecord {
	eid, b := p.eid(bits)
	rec := wire.Record{
		EID: eid, Authoritative: p[0]&flagAuthoritative != 0, Action: wire.Action(p[0] >> actionShift),
		TTL: wire.TTL(native.Uint32(p[5:])), Version: native.Uint16(p[9:]), Locators: room.Locators[:0],
	}
	addrs := room.Addrs[:0]
	for len(b) > 0 {
		flags := b[4]
		addr, rest := unpackAddr(b[packedLocator:], flags)
		rec.Locators = append(rec.Locators, wire.Locator{
			Priority: b[0], Weight: b[1], MulticastPriority: b[2], MulticastWeight: b[3],
			Local: flags&flagLocal != 0, Probed: flags&flagProbed != 0, Reachable: flags&flagReachable != 0,
		})
		addrs, b = append(addrs, addr), rest
	}
	return wire.PlainRecord{Record: rec, Addrs: addrs}
}

func (p packedRecord) eid(bits uint8) (eid wire.EID, locators []byte) {
	addr, rest := unpackAddr(p[packedHead:], p[0])
	return wire.PrefixEID(native.Uint32(p[1:]), netip.PrefixFrom(addr, int(bits))), rest
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	long := addr.As16()
	return append(b, long[16-addr.BitLen()/8:]...)
}

func unpackAddr(b []byte, flags byte) (addr netip.Addr, rest []byte) {
	if flags&flagIPv6 != 0 {
		return netip.AddrFrom16([16]byte(b)), b[16:]
	}
	return netip.AddrFrom4([4]byte(b)), b[4:]
}

func flagIf(set bool, flag byte) byte {
	if set {
		return flag
	}
	return 0
}
