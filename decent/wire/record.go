package wire

import (
	"bytes"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"
)

// TTL is a record's lifetime in minutes. 0 withdraws the record.
type TTL uint32

// Duration returns t, or the longest duration if t is longer.
func (t TTL) Duration() time.Duration {
	return min(time.Duration(t), math.MaxInt64/time.Minute) * time.Minute
}

// Action tells an ITR what to do with packets for an EID that has no locators.
type Action uint8

// The actions of RFC 9301 §5.4.
const (
	NoAction Action = iota
	NativelyForward
	SendMapRequest
	DropNoReason
	DropPolicyDenied
	DropAuthFailure
)

func (a Action) String() string {
	names := [...]string{"no-action", "natively-forward", "send-map-request", "drop", "drop-policy-denied", "drop-auth-failure"}
	if int(a) < len(names) {
		return names[a]
	}
	return fmt.Sprintf("action-%d", uint8(a))
}

// Unusable is the priority of a locator that must not be sent to.
const Unusable = 255

// A Locator is one way to reach an EID.
type Locator struct {
	Priority, Weight                   uint8
	MulticastPriority, MulticastWeight uint8
	Local, Probed, Reachable           bool
	Address                            Address
}

// A Record maps an EID to its locators (RFC 9301 §5.4):
//
//	|                     Record TTL                      |
//	| Locator Count | EID mask-len | ACT |A|   Reserved   |
//	| Rsvd |      Map-Version      |  EID-Prefix-AFI ...  |
//	| Priority | Weight | M Priority | M Weight           |  once for
//	| Unused Flags           |L|p|R|  Loc-AFI ...         |  each locator
type Record struct {
	EID           EID
	TTL           TTL
	Action        Action
	Authoritative bool
	Version       uint16
	Locators      []Locator
}

// Negative reports whether the record says that its EID has no mapping.
func (rec Record) Negative() bool { return len(rec.Locators) == 0 }

// RLOCs returns the IP addresses in all the record's locators.
func (rec Record) RLOCs() []netip.Addr {
	var all []netip.Addr
	for _, locator := range rec.Locators {
		all = append(all, IPs(locator.Address)...)
	}
	return all
}

// Hops is [Record.RLOCs] with every hop of an explicit path, and not only the first.
func (rec Record) Hops() []netip.Addr {
	var all []netip.Addr
	for _, locator := range rec.Locators {
		hops, isPath := locator.Address.(ExplicitPath)
		if !isPath {
			hops = ExplicitPath{{Address: locator.Address}}
		}
		for _, hop := range hops {
			all = append(all, IPs(hop.Address)...)
		}
	}
	return all
}

// Direct returns the record with only the last hop of each explicit path.
func (rec Record) Direct() Record {
	rec.Locators = slices.Clone(rec.Locators)
	for i, locator := range rec.Locators {
		if hops, _ := locator.Address.(ExplicitPath); len(hops) > 0 {
			rec.Locators[i].Address = hops[len(hops)-1].Address
		}
	}
	SortLocators(rec.Locators)
	rec.Locators = slices.CompactFunc(rec.Locators, func(a, b Locator) bool { return CompareAddresses(a.Address, b.Address) == 0 })
	return rec
}

// AppendBinary appends the encoded record to dst.
func (rec Record) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.record(rec)
	return w.out, w.err
}

// Size returns the length of the encoded record.
func (rec Record) Size() int {
	encoded, _ := rec.AppendBinary(make([]byte, 0, 128))
	return len(encoded)
}

// Equal reports whether both records have the same encoding.
func (rec Record) Equal(other Record) bool {
	a, _ := rec.AppendBinary(make([]byte, 0, 128))
	b, _ := other.AppendBinary(make([]byte, 0, 128))
	return bytes.Equal(a, b)
}

// CompareAddresses gives the order of a locator set: by AFI, so IPv4 before
// IPv6, then by address or LCAF type (RFC 9301 §5.5, RFC 8060 §3).
func CompareAddresses(a, b Address) int {
	ipA, isIPA := a.(IP)
	if ipB, isIPB := b.(IP); isIPA && isIPB {
		return ipA.Compare(ipB.Addr)
	}
	x, _ := AppendAddress(nil, a)
	y, _ := AppendAddress(nil, b)
	return bytes.Compare(x, y)
}

// SortLocators puts a locator set in the order of [CompareAddresses].
func SortLocators(locators []Locator) {
	slices.SortStableFunc(locators, func(a, b Locator) int { return CompareAddresses(a.Address, b.Address) })
}

const (
	recordAuthoritative uint16 = 0x1000
	locatorLocal        uint16 = 4
	locatorProbed       uint16 = 2
	locatorReachable    uint16 = 1
	maxMapVersion              = 0xfff
)

func (w *writer) record(rec Record) {
	w.recordHead(rec)
	w.address(rec.EID.Address())
	for _, l := range rec.Locators {
		w.locatorHead(l)
		w.address(l.Address)
	}
}

func (w *writer) recordHead(rec Record) {
	w.u32(uint32(rec.TTL))
	w.u8(uint8(w.within("locator count", len(rec.Locators), 0xff)))
	w.u8(rec.EID.bits)
	w.u16(uint16(w.within("action", int(rec.Action), 7))<<13 | when(rec.Authoritative, recordAuthoritative))
	w.u16(uint16(w.within("map-version", int(rec.Version), maxMapVersion)))
}

func (w *writer) locatorHead(l Locator) {
	w.out = append(w.out, l.Priority, l.Weight, l.MulticastPriority, l.MulticastWeight)
	w.u16(when(l.Local, locatorLocal) | when(l.Probed, locatorProbed) | when(l.Reachable, locatorReachable))
}

func (r *reader) record() Record {
	ttl, count, maskLen, bits := r.u32(), r.u8(), r.u8(), r.u16()
	rec := Record{
		TTL:           TTL(ttl),
		Action:        Action(bits >> 13),
		Authoritative: bits&recordAuthoritative != 0,
		Version:       r.u16() & maxMapVersion,
		EID:           r.eid(maskLen),
	}
	for ; count > 0 && r.err == nil; count-- {
		l := Locator{Priority: r.u8(), Weight: r.u8(), MulticastPriority: r.u8(), MulticastWeight: r.u8()}
		bits := r.u16()
		l.Local, l.Probed, l.Reachable = bits&locatorLocal != 0, bits&locatorProbed != 0, bits&locatorReachable != 0
		l.Address = r.address()
		rec.Locators = append(rec.Locators, l)
	}
	return rec
}

func (w *writer) records(all []Record) {
	for _, rec := range all {
		w.record(rec)
	}
}

// records reads as many records as a message's first word announces.
func (r *reader) records(firstWord uint32) []Record {
	const leastSize = 12
	all := slices.Grow([]Record(nil), min(int(uint8(firstWord)), len(r.rest)/leastSize))
	for count := uint8(firstWord); count > 0 && r.err == nil; count-- {
		all = append(all, r.record())
	}
	return all
}
