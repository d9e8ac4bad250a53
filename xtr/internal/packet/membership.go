package packet

import (
	"iter"
	"net/netip"
)

// A Change is a type of group record (RFC 3376 §4.2.12, RFC 3810 §5.2.12).
type Change uint8

// The changes that a host can report.
const (
	IsInclude Change = iota + 1
	IsExclude
	ToInclude
	ToExclude
	AllowSources
	BlockSources
)

// A Membership is what a host says about one group.
type Membership struct {
	Change  Change
	Group   netip.Addr
	Sources []netip.Addr
}

const (
	protocolIGMP = 2

	igmp1Report, igmp2Report, igmp2Leave, igmp3Report = 0x12, 0x16, 0x17, 0x22
	mld1Report, mld1Done, mld2Report                  = 131, 132, 143
)

// IsMembership reports whether p is IGMP or MLD.
func (p IP) IsMembership() bool { return p.membershipMessage() != nil }

func (p IP) membershipMessage() []byte {
	const shortest = 8
	payload := p.Payload()
	switch {
	case len(payload) < shortest:
	case p.Is4() && p.Protocol() == protocolIGMP:
		return payload
	case !p.Is4() && p.Protocol() == headerHopByHop && payload[0] == ProtocolICMPv6: // for the Router Alert
		if options := 8 * (1 + int(payload[1])); len(payload) >= options+shortest {
			return payload[options:]
		}
	}
	return nil
}

// Memberships yields what an IGMP or MLD report says, those of older versions in
// the terms of the latest.
func (p IP) Memberships() iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		message, size := p.membershipMessage(), len(p.addresses())/2
		if message == nil {
			return
		}
		change := ToExclude
		switch message[0] {
		case igmp3Report, mld2Report:
			yieldRecords(message[8:], int(be.Uint16(message[6:])), size, yield)
		case igmp2Leave, mld1Done:
			change = ToInclude
			fallthrough
		case igmp1Report, igmp2Report, mld1Report:
			if at := min(size, 8); len(message) >= at+size { // after 4 bytes in IGMP, and 8 in MLD
				group, _ := netip.AddrFromSlice(message[at:][:size])
				yield(Membership{Change: change, Group: group})
			}
		}
	}
}

func yieldRecords(b []byte, count, size int, yield func(Membership) bool) {
	for ; count > 0 && len(b) >= 4+size; count-- {
		sources := int(be.Uint16(b[2:]))
		end := 4 + (1+sources)*size + 4*int(b[1])
		if end > len(b) {
			return
		}
		m := Membership{Change: Change(b[0])}
		m.Group, _ = netip.AddrFromSlice(b[4:][:size])
		for i := range sources {
			source, _ := netip.AddrFromSlice(b[4+(1+i)*size:][:size])
			m.Sources = append(m.Sources, source)
		}
		if b = b[end:]; !yield(m) {
			return
		}
	}
}
