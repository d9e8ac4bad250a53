package wire

import (
	"net/netip"

	"pgregory.net/rapid"
)

// A source draws the values that messages are made of.
type source struct{ *rapid.T }

func (s source) flag() bool        { return rapid.Bool().Draw(s.T, "flag") }
func (s source) u8() uint8         { return rapid.Uint8().Draw(s.T, "u8") }
func (s source) u16() uint16       { return rapid.Uint16().Draw(s.T, "u16") }
func (s source) u32() uint32       { return rapid.Uint32().Draw(s.T, "u32") }
func (s source) u64() uint64       { return rapid.Uint64().Draw(s.T, "u64") }
func (s source) upTo(most int) int { return rapid.IntRange(0, most).Draw(s.T, "n") }

func (s source) bytes(n int) []byte { return rapid.SliceOfN(rapid.Byte(), n, n).Draw(s.T, "bytes") }

// some returns up to most values, and nil for none, as the decoder does.
func some[T any](s source, most int, draw func() T) []T {
	var all []T
	for range s.upTo(most) {
		all = append(all, draw())
	}
	return all
}

func (s source) ip(is4 bool) netip.Addr {
	if is4 {
		return netip.AddrFrom4([4]byte(s.bytes(4)))
	}
	return netip.AddrFrom16([16]byte(s.bytes(16)))
}

func (s source) prefix(is4 bool) netip.Prefix {
	addr := s.ip(is4)
	return netip.PrefixFrom(addr, s.upTo(addr.BitLen()))
}

func (s source) name() string { return rapid.StringMatching(`[ -~]{0,40}`).Draw(s.T, "name") }

func (s source) address(depth int) Address {
	inner := func() Address { return s.address(depth - 1) }
	blob := func() []byte { return some(s, 9, s.u8) }
	angle := func() Angle { return Angle{s.flag(), s.u16() >> 1, s.u8(), s.u8()} }
	kinds := []func() Address{
		func() Address { return nil },
		func() Address { return IP{s.ip(s.flag())} },
		func() Address { return MAC(s.bytes(6)) },
		func() Address { return Name(s.name()) },
		func() Address { return Null{} },
		func() Address { return OpaqueKey{s.u8(), s.u16(), blob()} },
		func() Address { return UnknownLCAF{s.u8(), s.u8(), uint8(17 + s.upTo(238)), s.u8(), blob()} },
	}
	if depth > 0 {
		kinds = append(kinds,
			func() Address { return AFIList(some(s, 3, inner)) },
			func() Address { return InstanceID{s.u32(), s.u8(), inner()} },
			func() Address { return ASNumber{s.u32(), inner()} },
			func() Address {
				return ApplicationData{s.u32() >> 8, s.u8(), PortRange{s.u16(), s.u16()}, PortRange{s.u16(), s.u16()}, inner()}
			},
			func() Address { return Geo{angle(), angle(), int32(s.u32()), inner()} },
			func() Address { return NATTraversal{s.u16(), s.u16(), inner(), inner(), inner(), some(s, 2, inner)} },
			func() Address { return NonceLocator{s.u32() >> 8, inner()} },
			func() Address { return MulticastInfo{s.u32(), s.u8(), s.u8(), inner(), inner()} },
			func() Address {
				return ExplicitPath(some(s, 3, func() Hop { return Hop{s.flag(), s.flag(), s.flag(), inner()} }))
			},
			func() Address { return SecurityKey{s.u8(), s.flag(), some(s, 3, blob), inner()} },
			func() Address { return SourceDest{s.u8(), s.u8(), inner(), inner()} },
			func() Address { return RLE(some(s, 3, func() RLEEntry { return RLEEntry{s.u8(), inner()} })) },
			func() Address { return JSON{s.flag(), blob(), inner()} },
			func() Address { return KeyValue{inner(), inner()} },
			func() Address { return Encapsulation{EncapsulationFormats(s.u32()), inner()} },
		)
	}
	return kinds[s.upTo(len(kinds)-1)]()
}

func (s source) eid() EID {
	instance, is4 := s.u32(), s.flag()
	switch s.upTo(4) {
	case 0:
		return MACEID(instance, MAC(s.bytes(6)))
	case 1:
		return NameEID(instance, s.name())
	case 2:
		group := netip.MustParsePrefix("ff3e::8000:1/128")
		if is4 {
			group = netip.MustParsePrefix("233.252.1.0/24")
		}
		return GroupEID(instance, s.prefix(is4), group)
	case 3:
		eid, _ := NewEID(InstanceID{ID: instance, Address: SourceDest{s.u8(), s.u8(), s.address(1), s.address(1)}}, s.u8())
		return eid
	default:
		return PrefixEID(instance, s.prefix(is4)).AsGroup()
	}
}

func (s source) record() Record {
	return Record{s.eid(), TTL(s.u32()), Action(s.upTo(7)), s.flag(), s.u16() >> 4, some(s, 3, func() Locator {
		return Locator{s.u8(), s.u8(), s.u8(), s.u8(), s.flag(), s.flag(), s.flag(), s.address(2)}
	})}
}

func (s source) sender() *Sender {
	if s.flag() {
		return nil
	}
	return &Sender{XTRID(s.bytes(16)), s.u64()}
}

func (s source) message() Message {
	auth := Auth{s.u8(), Algorithm(s.u8()), some(s, 32, s.u8)}
	switch s.upTo(5) {
	case 5:
		return &MapReferral{s.u64(), some(s, 2, func() Referral {
			rec := s.record()
			return Referral{rec.EID, rec.TTL, ReferralAction(rec.Action), s.flag(), s.flag(), rec.Version, rec.Locators, some(s, 3, func() Signature {
				return Signature{TTL(s.u32()), s.u32(), s.u32(), s.u16(), s.u8(), some(s, 9, s.u8)}
			})}
		})}
	case 0:
		m := &MapRequest{
			s.flag(), s.flag(), s.flag(), s.flag(), s.flag(), s.flag(), s.flag(), s.u64(), s.address(1),
			append(some(s, 31, func() Address { return s.address(0) }), nil),
			some(s, 3, func() Query { return Query{s.eid(), s.flag()} }), nil, s.sender(),
		}
		if s.flag() {
			m.Mapping = new(s.record())
		}
		return m
	case 1:
		return &MapReply{s.flag(), s.flag(), s.u64(), some(s, 3, s.record), some(s, 8, s.u8)}
	case 2:
		return &MapRegister{s.flag(), s.flag(), s.flag(), s.flag(), s.flag(), s.flag(), s.u64(), auth, some(s, 3, s.record), s.sender()}
	case 3:
		return &MapNotify{s.flag(), s.u64(), auth, some(s, 3, s.record), s.sender()}
	default:
		is4 := s.flag()
		return &Encapsulated{DDT: s.flag(), Inner: Datagram{netip.AddrPortFrom(s.ip(is4), s.u16()), netip.AddrPortFrom(s.ip(is4), s.u16()), some(s, 40, s.u8)}}
	}
}
