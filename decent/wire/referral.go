package wire

import "fmt"

// ReferralAction says what a DDT node knows of an EID (RFC 8111 §6.1).
type ReferralAction uint8

// The actions of a Map-Referral.
const (
	NodeReferral ReferralAction = iota
	MSReferral
	MSAck
	MSNotRegistered
	DelegationHole
	NotAuthoritative
)

func (a ReferralAction) String() string {
	names := [...]string{"node-referral", "ms-referral", "ms-ack", "ms-not-registered", "delegation-hole", "not-authoritative"}
	if int(a) < len(names) {
		return names[a]
	}
	return fmt.Sprintf("action-%d", uint8(a))
}

// A Signature covers one [Referral] (RFC 8111 §6.4.1).
type Signature struct {
	OriginalTTL           TTL
	Expiration, Inception uint32 // seconds since 1970
	KeyTag                uint16
	Algorithm             uint8
	Value                 []byte
}

// A Referral is a record of a Map-Referral. It is laid out as a [Record], with an
// I bit behind the A bit, a count of signatures before the map-version, and those
// signatures at its end.
type Referral struct {
	EID           EID
	TTL           TTL
	Action        ReferralAction
	Authoritative bool
	Incomplete    bool
	Version       uint16
	Locators      []Locator
	Signatures    []Signature
}

// Where a referral's own fields lie in an encoded record.
const (
	referralFlagsAt    = 6
	referralIncomplete = 0x08
	referralSigCountAt = 8
)

// AppendBinary appends the encoded referral to dst.
func (ref Referral) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.referral(ref)
	return w.out, w.err
}

func (w *writer) referral(ref Referral) {
	start := len(w.out)
	w.record(Record{ref.EID, ref.TTL, Action(ref.Action), ref.Authoritative, ref.Version, ref.Locators})
	w.out[start+referralFlagsAt] |= when[uint8](ref.Incomplete, referralIncomplete)
	w.out[start+referralSigCountAt] |= uint8(w.within("signature count", len(ref.Signatures), 15)) << 4
	for _, s := range ref.Signatures {
		w.u32(uint32(s.OriginalTTL))
		w.u32(s.Expiration)
		w.u32(s.Inception)
		w.u16(s.KeyTag)
		w.u16(uint16(w.within("signature length", len(s.Value), 0xffff)))
		w.u32(uint32(s.Algorithm) << 24)
		w.raw(s.Value)
	}
}

func (r *reader) referral() Referral {
	start := r.rest
	rec := r.record()
	if r.err != nil {
		return Referral{}
	}
	ref := Referral{
		EID: rec.EID, TTL: rec.TTL, Action: ReferralAction(rec.Action), Authoritative: rec.Authoritative,
		Incomplete: start[referralFlagsAt]&referralIncomplete != 0, Version: rec.Version, Locators: rec.Locators,
	}
	for count := start[referralSigCountAt] >> 4; count > 0 && r.err == nil; count-- {
		s := Signature{OriginalTTL: TTL(r.u32()), Expiration: r.u32(), Inception: r.u32(), KeyTag: r.u16()}
		length := int(r.u16())
		s.Algorithm, s.Value = uint8(r.u32()>>24), r.clone(length)
		ref.Signatures = append(ref.Signatures, s)
	}
	return ref
}

// MapReferral answers a Map-Request whose ECM has the D bit (RFC 8111 §6.4):
//
//	|Type=6 |                Reserved               | Record Count  |
//	| nonce, referrals                                              |
type MapReferral struct {
	Nonce     uint64
	Referrals []Referral
}

// AppendBinary implements [Message].
func (m *MapReferral) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.header(TypeMapReferral, 0, len(m.Referrals), m.Nonce)
	for _, ref := range m.Referrals {
		w.referral(ref)
	}
	return w.out, w.err
}

func (r *reader) mapReferral(word uint32) *MapReferral {
	m := &MapReferral{Nonce: r.u64()}
	for count := uint8(word); count > 0 && r.err == nil; count-- {
		m.Referrals = append(m.Referrals, r.referral())
	}
	return m
}
