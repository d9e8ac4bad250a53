package wire

import (
	"bytes"
	"cmp"
	"net/netip"
	"strings"
)

// ControlInstance is the instance-ID that carries control messages (RFC 9962 §4).
// No mapping lives in it.
const ControlInstance = 0xffffff

// Kind says what an [EID] identifies.
type Kind uint8

// The kinds of EID.
const (
	KindNone  Kind = iota // the zero EID, AFI 0
	KindIP                // an IPv4 or IPv6 prefix
	KindGroup             // an (S,G) or (*,G) pair
	KindMAC               // a MAC address
	KindName              // a Distinguished Name
	KindOther             // any other LCAF, matched by its exact bytes
)

// An EID is the key of a mapping: an instance-ID, and an address with its mask
// length. It has one form for each meaning, with host bits zero, so it can be
// compared with == and used as a map key.
type EID struct {
	rest     string // a name, a MAC, a group's source prefix, or an encoded LCAF
	addr     [16]byte
	instance uint32
	bits     uint8
	kind     Kind
	is6      bool
}

// PrefixEID returns the EID of an IP prefix, or the zero EID if p is not valid.
func PrefixEID(instance uint32, p netip.Prefix) EID {
	if !p.IsValid() {
		return EID{}
	}
	addr := p.Masked().Addr()
	return EID{kind: KindIP, instance: instance, addr: addr.As16(), is6: addr.Is6(), bits: uint8(p.Bits())}
}

// HostEID returns the EID of one IP address.
func HostEID(instance uint32, a netip.Addr) EID {
	return PrefixEID(instance, netip.PrefixFrom(a, a.BitLen()))
}

// GroupEID returns the EID of (source, group). The zero source means any.
func GroupEID(instance uint32, source, group netip.Prefix) EID {
	e := PrefixEID(instance, group)
	if e.kind == KindNone {
		return e
	}
	e.kind = KindGroup
	if source.Bits() > 0 {
		packed, _ := source.Masked().MarshalBinary() // never fails
		e.rest = string(packed)
	}
	return e
}

// MACEID returns the EID of a MAC address.
func MACEID(instance uint32, mac MAC) EID {
	return EID{kind: KindMAC, instance: instance, rest: string(mac[:]), bits: 48}
}

// NameEID returns the EID of a Distinguished Name.
func NameEID(instance uint32, name string) EID {
	// The mask length counts the NUL (RFC 9735 §3), and cannot say more than 255.
	return EID{kind: KindName, instance: instance, rest: name, bits: uint8(min(8*(len(name)+1), 255))}
}

// Kind says what e identifies.
func (e EID) Kind() Kind { return e.kind }

// Instance returns the instance-ID.
func (e EID) Instance() uint32 { return e.instance }

// Bits returns the mask length.
func (e EID) Bits() int { return int(e.bits) }

// Prefix returns the prefix of an IP EID, or the group of a group EID.
func (e EID) Prefix() netip.Prefix {
	if e.kind != KindIP && e.kind != KindGroup {
		return netip.Prefix{}
	}
	addr := netip.AddrFrom16(e.addr)
	if !e.is6 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, int(e.bits))
}

// Source returns the source prefix of a group EID; its length is 0 for (*,G).
func (e EID) Source() netip.Prefix {
	var source netip.Prefix
	switch {
	case e.kind != KindGroup:
	case e.rest == "":
		source, _ = e.Prefix().Addr().Prefix(0)
	default:
		_ = source.UnmarshalBinary([]byte(e.rest)) // GroupEID wrote it
	}
	return source
}

// Name returns the name of a name EID.
func (e EID) Name() string {
	if e.kind != KindName {
		return ""
	}
	return e.rest
}

// IsHost reports whether e is one IP address.
func (e EID) IsHost() bool { return e.kind == KindIP && e.Prefix().IsSingleIP() }

// AsGroup turns a bare multicast prefix into its (*,G), and returns any other
// EID as it is.
func (e EID) AsGroup() EID {
	p := e.Prefix()
	if e.kind == KindIP && p.Addr().IsMulticast() && (!e.is6 || e.bits >= 8) && e.bits >= 4 {
		e.kind = KindGroup
	}
	return e
}

// Parent returns the name that is one label less specific: 'a' for 'a.b'.
func (e EID) Parent() (EID, bool) {
	if dot := strings.LastIndexByte(e.Name(), '.'); dot > 0 {
		return NameEID(e.instance, e.rest[:dot]), true
	}
	return EID{}, false
}

// Covers reports whether a mapping for e would answer a look-up of other.
// A name covers those that continue it after a dot, as 'ietf' does 'ietf.lisp'
// (RFC 9735 §4), so that the node 'n1' does not answer for 'n10'.
func (e EID) Covers(other EID) bool {
	if e.kind != other.kind || e.instance != other.instance {
		return false
	}
	switch e.kind {
	case KindIP:
		return covers(e.Prefix(), other.Prefix())
	case KindGroup:
		return covers(e.Prefix(), other.Prefix()) && covers(e.Source(), other.Source())
	case KindName:
		tail, found := strings.CutPrefix(other.rest, e.rest)
		return found && (tail == "" || e.rest != "" && tail[0] == '.')
	default:
		return e == other
	}
}

// Overlaps reports whether either EID covers the other.
func (e EID) Overlaps(other EID) bool { return e.Covers(other) || other.Covers(e) }

func covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// Compare orders EIDs by instance-ID, kind, address and length.
func (e EID) Compare(other EID) int {
	return cmp.Or(
		cmp.Compare(e.instance, other.instance),
		cmp.Compare(e.kind, other.kind),
		cmp.Compare(when[uint8](e.is6, 1), when[uint8](other.is6, 1)),
		bytes.Compare(e.addr[:], other.addr[:]),
		strings.Compare(e.rest, other.rest),
		cmp.Compare(e.bits, other.bits),
	)
}
