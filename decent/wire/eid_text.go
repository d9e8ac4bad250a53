package wire

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const lcafText = "lcaf:"

// String writes e as [ParseEID] reads it. Instance-ID 0 is left out.
func (e EID) String() string {
	if e.instance == 0 {
		return e.Unqualified()
	}
	return "[" + strconv.FormatUint(uint64(e.instance), 10) + "]" + e.Unqualified()
}

// Unqualified writes e without its instance-ID.
func (e EID) Unqualified() string {
	switch e.kind {
	case KindIP:
		return e.Prefix().String()
	case KindGroup:
		if !isMulticast(e.Prefix()) { // a peer may send that, but (S,G) would not be read back
			encoded, _ := AppendAddress(nil, e.Address()) // two addresses always fit
			return fmt.Sprintf("%s%x/%d", lcafText, encoded, e.bits)
		}
		source := "*"
		if e.rest != "" {
			source = e.Source().String()
		}
		return "(" + source + "," + e.Prefix().String() + ")"
	case KindMAC:
		return MAC([]byte(e.rest)).String() + "/48"
	case KindName:
		return "'" + e.rest + "'"
	case KindOther:
		return fmt.Sprintf("%s%x/%d", lcafText, e.rest, e.bits)
	default:
		return ""
	}
}

// MarshalText implements [encoding.TextMarshaler].
func (e EID) MarshalText() ([]byte, error) { return []byte(e.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (e *EID) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*e = EID{}
		return nil
	}
	*e, err = ParseEID(string(text))
	return err
}

// ParseEID reads an EID. An instance-ID in brackets may precede any form:
//
//	10.77.0.1                    a host
//	[7]fd00:77::/64              a prefix
//	(10.77.0.1,233.252.1.1)      (S,G); also 233.252.1.1/32-10.77.0.1/32
//	(*,233.252.1.1)              (*,G); also the bare group
//	02:00:00:00:00:01            a MAC address; also 0200-0000-0001/48
//	'printer'                    a name
//	lcaf:4003000006000004000000ff/0   any LCAF, in hex, with its mask length
func ParseEID(s string) (EID, error) {
	e, err := parseEID(strings.TrimSpace(s))
	if err != nil {
		return EID{}, fmt.Errorf("%q is not an EID: %w", s, err)
	}
	return e, nil
}

// MustParseEID is [ParseEID] for constants; it panics on an error.
func MustParseEID(s string) EID {
	e, err := ParseEID(s)
	if err != nil {
		panic(err)
	}
	return e
}

func parseEID(s string) (EID, error) {
	instance, s, err := cutInstance(s)
	if err != nil {
		return EID{}, err
	}
	if name, ok := enclosed(s, "'", "'"); ok {
		if strings.ContainsRune(name, 0) {
			return EID{}, errors.New("a name cannot hold a NUL")
		}
		return NameEID(instance, name), nil
	}
	if pair, ok := enclosed(s, "(", ")"); ok {
		source, group, found := strings.Cut(pair, ",")
		if !found {
			return EID{}, errors.New("write (source,group) or (*,group)")
		}
		return parseGroup(instance, source, group)
	}
	if encoded, ok := strings.CutPrefix(strings.ToLower(s), lcafText); ok {
		return parseLCAF(instance, encoded)
	}
	if mac, ok := parseMAC(strings.TrimSuffix(s, "/48")); ok {
		return MACEID(instance, mac), nil
	}
	if group, source, found := strings.Cut(s, "-"); found {
		return parseGroup(instance, source, group)
	}
	p, err := ParsePrefix(s)
	return PrefixEID(instance, p).AsGroup(), err
}

func cutInstance(s string) (uint32, string, error) {
	inside, bracketed := strings.CutPrefix(s, "[")
	if !bracketed {
		return 0, s, nil
	}
	number, rest, closed := strings.Cut(inside, "]")
	instance, err := strconv.ParseUint(strings.TrimSpace(number), 10, 32)
	if !closed || err != nil {
		return 0, "", errors.New("an instance-ID is a number from 0 to 4294967295 in brackets, as in [7]10.77.0.1")
	}
	return uint32(instance), strings.TrimSpace(rest), nil
}

func enclosed(s, left, right string) (string, bool) {
	s, opened := strings.CutPrefix(s, left)
	s, closed := strings.CutSuffix(s, right)
	return s, opened && closed
}

// ParsePrefix reads an IP prefix, or a bare address as a host. It refuses set
// host bits, since they leave open whether the host or its subnet is meant.
func ParsePrefix(s string) (netip.Prefix, error) {
	text, length, hasLength := strings.Cut(s, "/")
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || addr.Zone() != "" {
		return netip.Prefix{}, errors.New("write an address such as 10.77.0.1, a prefix such as fd00:77::/64, or a name in single quotes")
	}
	bits := addr.BitLen()
	if hasLength {
		if bits, err = strconv.Atoi(strings.TrimSpace(length)); err != nil || bits < 0 || bits > addr.BitLen() {
			return netip.Prefix{}, fmt.Errorf("the length after / must be from 0 to %d", addr.BitLen())
		}
	}
	p := netip.PrefixFrom(addr, bits)
	if p != p.Masked() {
		return netip.Prefix{}, fmt.Errorf("it has host bits set; write %v for the subnet or %v/%d for the host", p.Masked(), addr, addr.BitLen())
	}
	return p, nil
}

func parseGroup(instance uint32, source, group string) (EID, error) {
	groups, err := ParsePrefix(group)
	if err != nil {
		return EID{}, err
	}
	var sources netip.Prefix
	if strings.TrimSpace(source) != "*" {
		if sources, err = ParsePrefix(source); err != nil {
			return EID{}, err
		}
	}
	if sources.Bits() > 0 && sources.Addr().Is4() != groups.Addr().Is4() {
		return EID{}, errors.New("source and group must both be IPv4 or both IPv6")
	}
	if !isMulticast(groups) {
		return EID{}, fmt.Errorf("%v is not a multicast group", groups)
	}
	return GroupEID(instance, sources, groups), nil
}

func isMulticast(p netip.Prefix) bool { return PrefixEID(0, p).AsGroup().kind == KindGroup }

func parseMAC(s string) (MAC, bool) {
	if strings.Count(s, "-") == 2 {
		s = strings.ReplaceAll(s, "-", ".")
	}
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != len(MAC{}) {
		return MAC{}, false
	}
	return MAC(mac), true
}

func parseLCAF(instance uint32, s string) (EID, error) {
	digits, length, _ := strings.Cut(s, "/")
	encoded, hexErr := hex.DecodeString(digits)
	bits, lengthErr := strconv.ParseUint(length, 10, 8)
	a, rest, err := DecodeAddress(encoded)
	if errors.Join(hexErr, lengthErr, err) != nil || a == nil || len(rest) > 0 {
		return EID{}, errors.New("write one whole LCAF in hex, then / and its mask length")
	}
	e, err := NewEID(InstanceID{ID: instance, Address: a}, uint8(bits))
	if err != nil {
		return EID{}, err
	}
	// The instance-ID is one more LCAF around it, which may be one too many.
	if encoded, err = AppendAddress(nil, e.Address()); err == nil {
		_, _, err = DecodeAddress(encoded)
	}
	return e, err
}
