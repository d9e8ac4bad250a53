package store

import (
	"bytes"
	"time"
	"unique"
	"unsafe"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// An entry is a stored Registration. Those of one EID form a list, the one that
// changed last first.
//
// Its record follows it in the same allocation, which makes the usual mapping one
// object of 64 bytes. So only [newEntry] may make an entry, and none may be copied.
type entry struct {
	owner      unique.Handle[Owner]
	next       *entry
	nonce      uint64
	expires    time.Duration // since epoch
	position   int32         // in the expiry queue
	flags      entryFlags
	replaced   bool  // by another owner's claim, and not renewed since
	packedSize uint8 // 0 if a wire.Record follows, and not a packedRecord
	bits       uint8 // a packed record's mask length
}

// entryFlags share a byte, since an entry has none to spare.
type entryFlags = byte

const (
	flagProxy entryFlags = 1 << iota
	flagMerge
)

func flagsOf(reg Registration) entryFlags {
	return flagIf(reg.Proxy, flagProxy) | flagIf(reg.Merge, flagMerge)
}

func (e *entry) proxy() bool { return e.flags&flagProxy != 0 }
func (e *entry) merge() bool { return e.flags&flagMerge != 0 }

type entryWith[Tail any] struct {
	entry
	tail Tail
}

// maxPacked holds an IPv6 prefix with five IPv6 locators.
const maxPacked = 136

func newEntry(reg Registration, expires time.Duration) *entry {
	var e *entry
	packed, ok := pack(make([]byte, 0, maxPacked), reg.Record)
	switch size := len(packed); { // each fills one of the allocator's sizes
	case !ok || size > maxPacked:
		e, packed = &(&entryWith[wire.Record]{tail: reg.Record}).entry, nil
	case size <= 24:
		e = &new(entryWith[[24]byte]).entry
	case size <= 40:
		e = &new(entryWith[[40]byte]).entry
	case size <= 56:
		e = &new(entryWith[[56]byte]).entry
	case size <= 88:
		e = &new(entryWith[[88]byte]).entry
	default:
		e = &new(entryWith[[maxPacked]byte]).entry
	}
	e.owner, e.nonce, e.expires, e.flags = unique.Make(reg.Owner), reg.Nonce, expires, flagsOf(reg)
	e.packedSize, e.bits = uint8(len(packed)), uint8(reg.Record.EID.Bits())
	copy(e.packed(), packed)
	return e
}

func (e *entry) tail() unsafe.Pointer { return unsafe.Add(unsafe.Pointer(e), unsafe.Sizeof(*e)) }

func (e *entry) packed() packedRecord { return unsafe.Slice((*byte)(e.tail()), e.packedSize) }

func (e *entry) record() wire.Record {
	if e.packedSize == 0 {
		return *(*wire.Record)(e.tail())
	}
	return e.packed().unpack(e.bits)
}

func (e *entry) eid() wire.EID {
	if e.packedSize == 0 {
		return e.record().EID
	}
	eid, _ := e.packed().eid(e.bits)
	return eid
}

// has is [wire.Record.Equal], without allocating for the usual renewal.
func (e *entry) has(rec wire.Record) bool {
	if packed, ok := pack(make([]byte, 0, maxPacked), rec); ok && e.packedSize > 0 {
		return int(e.bits) == rec.EID.Bits() && bytes.Equal(packed, e.packed())
	}
	return e.record().Equal(rec)
}

func (e *entry) registration() Registration {
	return Registration{Record: e.record(), Owner: e.owner.Value(), Proxy: e.proxy(), Merge: e.merge(), Nonce: e.nonce}
}
