package store

import (
	"bytes"
	"encoding/binary"
	"math"
	"net/netip"
	"unsafe"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A keptRecord is a record that never changes, behind one word.
//
// A large store is mostly IP prefixes with IP locators. As a wire.Record, the least
// of those is 120 bytes in three parts for the collector to trace; packed, it is 32
// bytes with no pointer. Any other record is kept whole. Both forms start with a
// uint16, which is the packed length or 0. A slice or an interface in its place
// would make every entry a third larger.
//
//	| length | flags | mask length | instance-ID | TTL | version | action | address |
//	| priority | weight | M priority | M weight | flags | address |   for each locator
type keptRecord struct{ length *uint16 }

type wholeRecord struct {
	length uint16 // 0
	record wire.Record
}

// The sizes of the packed parts, up to their addresses.
const (
	packedHead    = 15
	packedLocator = 5
)

// The flags of a packed record and its locators.
const (
	flagIPv6 byte = 1 << iota
	flagAuthoritative
	flagLocal
	flagProbed
	flagReachable
)

var native = binary.NativeEndian

func keep(rec wire.Record) keptRecord {
	packed, ok := appendPacked(make([]byte, 0, 128), rec)
	if !ok {
		return keptRecord{&(&wholeRecord{record: rec}).length}
	}
	words := make([]uint16, (len(packed)+1)/2) // so that the length is aligned
	words[0] = uint16(len(packed))
	k := keptRecord{&words[0]}
	copy(k.packed()[2:], packed[2:])
	return k
}

func (k keptRecord) packed() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(k.length)), *k.length)
}

// whole returns nil if the record is packed.
func (k keptRecord) whole() *wholeRecord {
	if *k.length != 0 {
		return nil
	}
	return (*wholeRecord)(unsafe.Pointer(k.length))
}

func (k keptRecord) eid() wire.EID {
	if w := k.whole(); w != nil {
		return w.record.EID
	}
	eid, _ := unpackEID(k.packed())
	return eid
}

func (k keptRecord) value() wire.Record {
	if w := k.whole(); w != nil {
		return w.record
	}
	b := k.packed()
	rec := wire.Record{
		Authoritative: b[2]&flagAuthoritative != 0, TTL: wire.TTL(native.Uint32(b[8:])),
		Version: native.Uint16(b[12:]), Action: wire.Action(b[14]),
	}
	for rec.EID, b = unpackEID(b); len(b) > 0; {
		flags := b[4]
		addr, rest := unpackAddr(b[packedLocator:], flags)
		rec.Locators = append(rec.Locators, wire.Locator{
			Priority: b[0], Weight: b[1], MulticastPriority: b[2], MulticastWeight: b[3],
			Local: flags&flagLocal != 0, Probed: flags&flagProbed != 0, Reachable: flags&flagReachable != 0,
			Address: wire.IP{Addr: addr},
		})
		b = rest
	}
	return rec
}

// equal is [wire.Record.Equal], without allocating for the usual renewal.
func (k keptRecord) equal(rec wire.Record) bool {
	if packed, ok := appendPacked(make([]byte, 0, 128), rec); ok && k.whole() == nil {
		return bytes.Equal(packed[2:], k.packed()[2:])
	}
	return k.value().Equal(rec)
}

// appendPacked leaves the length 0. It fails if packing would lose anything.
func appendPacked(b []byte, rec wire.Record) ([]byte, bool) {
	if rec.EID.Kind() != wire.KindIP {
		return nil, false
	}
	addr := rec.EID.Prefix().Addr()
	b = append(b, 0, 0, flagIf(addr.Is6(), flagIPv6)|flagIf(rec.Authoritative, flagAuthoritative), byte(rec.EID.Bits()))
	b = native.AppendUint32(native.AppendUint32(b, rec.EID.Instance()), uint32(rec.TTL))
	b = appendAddr(append(native.AppendUint16(b, rec.Version), byte(rec.Action)), addr)
	for _, l := range rec.Locators {
		ip, _ := l.Address.(wire.IP)
		if !ip.IsValid() || ip.Zone() != "" {
			return nil, false
		}
		flags := flagIf(ip.Is6(), flagIPv6) | flagIf(l.Local, flagLocal) | flagIf(l.Probed, flagProbed) | flagIf(l.Reachable, flagReachable)
		b = appendAddr(append(b, l.Priority, l.Weight, l.MulticastPriority, l.MulticastWeight, flags), ip.Addr)
	}
	return b, len(b) <= math.MaxUint16
}

func unpackEID(packed []byte) (eid wire.EID, locators []byte) {
	addr, rest := unpackAddr(packed[packedHead:], packed[2])
	return wire.PrefixEID(native.Uint32(packed[4:]), netip.PrefixFrom(addr, int(packed[3]))), rest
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
