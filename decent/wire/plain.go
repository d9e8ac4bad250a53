package wire

import "net/netip"

// This file reads the simplest look-up and writes its answer without allocating,
// since a Map-Resolver with a large heap would spend most of its time on their garbage.

// A PlainLookup is an ECM without security whose Map-Request asks, and does no more, for
// one IP prefix in instance 0.
type PlainLookup struct {
	Nonce   uint64
	EID     EID
	ReplyTo netip.AddrPort
}

// DecodePlainLookup reports false for any other message, and for one whose ITR-RLOCs
// do not include its sender. [Decode] reads those.
func DecodePlainLookup(b []byte, sender netip.Addr) (m PlainLookup, ok bool) {
	if len(b) < 4 || be.Uint32(b) != uint32(TypeEncapsulated)<<28 {
		return m, false
	}
	outer := reader{rest: b[4:]}
	inner := outer.datagramInPlace()
	r := reader{rest: inner.Payload}
	const itrCount = (maxITRRLOCs - 1) << 8
	word := r.u32()
	if outer.err != nil || outer.more() || word&^(itrCount|requestHarmless) != uint32(TypeMapRequest)<<28|1 {
		return m, false
	}
	m.Nonce = r.u64()
	r.plainAddress() // the source EID
	for range word&itrCount>>8 + 1 {
		if r.plainAddress() == sender {
			m.ReplyTo = netip.AddrPortFrom(sender, inner.From.Port())
		}
	}
	flags, bits := r.u8(), r.u8()
	prefix := netip.PrefixFrom(r.plainAddress(), int(bits))
	if r.err != nil || r.more() || flags != 0 || !prefix.IsValid() || !m.ReplyTo.IsValid() {
		return m, false
	}
	m.EID = PrefixEID(0, prefix)
	return m, true
}

// requestHarmless is the p and s bits, which only say why a request was made.
const requestHarmless = 1<<23 | 1<<22

// plainAddress reads an IP address, or none.
func (r *reader) plainAddress() (addr netip.Addr) {
	switch r.u16() {
	case afiNone:
	case afiIPv4:
		addr, _ = netip.AddrFromSlice(r.take(4))
	case afiIPv6:
		addr, _ = netip.AddrFromSlice(r.take(16))
	default:
		r.fail(ErrUnknownAFI)
	}
	return addr
}

// A PlainRecord is a [Record] for an IP prefix in instance 0, with an IP address for
// each locator. Those are in Addrs, and not in the locators, so that they are not boxed.
type PlainRecord struct {
	Record
	Addrs []netip.Addr
}

// AppendReply appends a Map-Reply that holds just this record.
func (rec *PlainRecord) AppendReply(dst []byte, nonce uint64) ([]byte, error) {
	w := writer{out: dst}
	w.header(TypeMapReply, 0, 1, nonce)
	w.recordHead(rec.Record)
	w.ip(rec.EID.Prefix().Addr())
	for i, l := range rec.Locators {
		w.locatorHead(l)
		w.ip(rec.Addrs[i])
	}
	return w.out, w.err
}
