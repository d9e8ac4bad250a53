package wire

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
)

// Address family identifiers, from IANA.
const (
	afiNone = 0
	afiIPv4 = 1
	afiIPv6 = 2
	afiMAC  = 6
	afiName = 17
	afiLCAF = 16387
)

// An Address is anything that LISP writes behind an AFI: an [IP], a [MAC], a
// [Name] or one of the LCAF types. A nil Address is AFI 0, "no address".
type Address interface {
	encode(w *writer)
}

// IP is an IPv4 or IPv6 address.
type IP struct{ netip.Addr }

// MAC is an IEEE 802 address.
type MAC [6]byte

// Name is a Distinguished Name (RFC 9735).
type Name string

func (a IP) encode(w *writer) { w.ip(a.Addr) }

func (a MAC) encode(w *writer) {
	w.u16(afiMAC)
	w.raw(a[:])
}

// String writes the address as it appears in a hash string: 0200-0000-0001.
func (a MAC) String() string { return fmt.Sprintf("%x-%x-%x", a[0:2], a[2:4], a[4:6]) }

func (a Name) encode(w *writer) {
	if strings.ContainsRune(string(a), 0) {
		w.fail(fmt.Errorf("a name with a NUL %w", ErrRange))
	}
	w.u16(afiName)
	w.out = append(append(w.out, a...), 0)
}

func (w *writer) ip(a netip.Addr) {
	switch {
	case a.Is4():
		b := a.As4()
		w.u16(afiIPv4)
		w.raw(b[:])
	case a.Is6():
		b := a.As16()
		w.u16(afiIPv6)
		w.raw(b[:])
	default:
		w.u16(afiNone)
	}
}

func (w *writer) address(a Address) {
	if a == nil {
		w.u16(afiNone)
		return
	}
	a.encode(w)
}

func (r *reader) address() Address {
	switch afi := r.u16(); afi {
	case afiNone:
		return nil
	case afiIPv4:
		var b [4]byte
		r.fill(b[:])
		return IP{netip.AddrFrom4(b)}
	case afiIPv6:
		var b [16]byte
		r.fill(b[:])
		return IP{netip.AddrFrom16(b)}
	case afiMAC:
		var mac MAC
		r.fill(mac[:])
		return mac
	case afiName:
		name := Name(r.take(bytes.IndexByte(r.rest, 0)))
		r.take(1)
		return name
	case afiLCAF:
		return r.lcaf()
	default:
		// The family gives the length, so nothing behind it can be found (RFC 9301 §5.1).
		r.failf(ErrUnknownAFI, "%d", int(afi))
		return nil
	}
}

// AppendAddress appends a, with its AFI, to dst.
func AppendAddress(dst []byte, a Address) ([]byte, error) {
	w := writer{out: dst}
	w.address(a)
	return w.out, w.err
}

// DecodeAddress reads one address, with its AFI, and returns what follows it.
func DecodeAddress(b []byte) (a Address, rest []byte, err error) {
	r := reader{rest: b}
	if a = r.address(); r.err != nil {
		return nil, nil, r.err
	}
	return a, r.rest, nil
}

// IPs returns the IP addresses to which a lets an ITR send: a itself, or what
// an LCAF wraps. An explicit path yields its first hop, and a replication list
// all of its entries.
func IPs(a Address) []netip.Addr {
	switch a := a.(type) {
	case IP:
		return []netip.Addr{a.Addr}
	case AFIList:
		var all []netip.Addr
		for _, element := range a {
			all = append(all, IPs(element)...)
		}
		return all
	case RLE:
		var all []netip.Addr
		for _, entry := range a {
			all = append(all, IPs(entry.Address)...)
		}
		return all
	case ExplicitPath:
		if len(a) > 0 && !a[0].Lookup {
			return IPs(a[0].Address)
		}
	case wrapper:
		return IPs(a.wrapped())
	}
	return nil
}
