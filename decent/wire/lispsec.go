package wire

// This file has the authentication data of LISP-SEC (RFC 9303 §6.1 and §6.2).

const lispSecType = 1

// SecurityHash numbers both an HMAC and the HKDF on the same hash function.
type SecurityHash uint16

// The hash functions of RFC 9303 §8.3 and §8.5.
const (
	HashAny SecurityHash = iota
	HashSHA1
	HashSHA256
)

// WrapAES is the key wrap AES-KEY-WRAP-128+HKDF-SHA256.
const WrapAES = 2

// RequestSecurity is what an ECM with the S bit carries:
//
//	| Type = 1 | Unassigned | Requested HMAC ID |
//	| OTK Length | Key ID | Wrapping ID | preamble and One-Time Key | EID-AD |
type RequestSecurity struct {
	HMAC            SecurityHash
	KeyID, Wrapping uint8
	Key             [24]byte
	// EIDAuth is an encoded [EIDAuth], which an ETR must pass on unchanged.
	EIDAuth []byte
}

// Append appends the encoding to dst.
func (s RequestSecurity) Append(dst []byte) []byte {
	w := writer{out: dst}
	w.u32(lispSecType<<24 | uint32(s.HMAC))
	w.u16(uint16(4 + len(s.Key)))
	w.u8(s.KeyID)
	w.u8(s.Wrapping)
	w.raw(s.Key[:])
	w.raw(s.EIDAuth)
	return w.out
}

// DecodeRequestSecurity reads [Encapsulated.Security].
func DecodeRequestSecurity(b []byte) (RequestSecurity, error) {
	r := reader{rest: b}
	s := RequestSecurity{HMAC: SecurityHash(r.securityWord())}
	if length := int(r.u16()); length != 4+len(s.Key) {
		r.failf(ErrMalformed, "a One-Time Key of %d bytes", length)
	}
	s.KeyID, s.Wrapping = r.u8(), r.u8()
	r.fill(s.Key[:])
	s.EIDAuth = r.section()
	return s, r.err
}

func (r *reader) securityWord() uint32 {
	word := r.u32()
	if word>>24 != lispSecType {
		r.failf(ErrMalformed, "authentication data of type %d", int(word>>24))
	}
	return word
}

// section returns a part that starts with its own whole length.
func (r *reader) section() []byte {
	ahead := *r
	return r.clone(max(int(ahead.u16()), 4))
}

// EIDAuth is a Map-Server's word on which prefixes a reply may speak of. From an
// ITR it has only the KDF.
type EIDAuth struct {
	KDF, HMAC SecurityHash
	// CantSign says that a request without LISP-SEC might reach further ETRs.
	CantSign bool
	EIDs     []EID
	MAC      []byte
}

const eidAuthCantSign = 0x80

// AppendBinary appends the encoding, which ends in the MAC, to dst.
func (a EIDAuth) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.u32(uint32(a.KDF))
	if len(a.MAC) > 0 {
		w.u8(uint8(w.within("record count", len(a.EIDs), 0xff)))
		w.u8(when[uint8](a.CantSign, eidAuthCantSign))
		w.u16(uint16(a.HMAC))
		for _, eid := range a.EIDs {
			w.u16(uint16(eid.bits))
			w.address(eid.Address())
		}
		w.raw(a.MAC)
	}
	be.PutUint16(w.out[len(dst):], uint16(w.within("EID-AD length", len(w.out)-len(dst), 0xffff)))
	return w.out, w.err
}

// DecodeEIDAuth reads the whole of b.
func DecodeEIDAuth(b []byte) (EIDAuth, error) {
	r := reader{rest: b}
	a := EIDAuth{KDF: SecurityHash(r.u32())}
	if r.more() {
		count := r.u8()
		a.CantSign, a.HMAC = r.u8()&eidAuthCantSign != 0, SecurityHash(r.u16())
		for ; count > 0 && r.err == nil; count-- {
			a.EIDs = append(a.EIDs, r.eid(uint8(r.u16())))
		}
		a.MAC = r.clone(len(r.rest))
	}
	return a, r.err
}

// ReplySecurity is what a Map-Reply with the S bit ends in:
//
//	| Type = 1 | Unassigned | EID-AD | PKT-AD Length | PKT HMAC ID | PKT HMAC |
type ReplySecurity struct {
	EIDAuth []byte // encoded
	HMAC    SecurityHash
	MAC     []byte
}

// Append appends the encoding to dst.
func (s ReplySecurity) Append(dst []byte) []byte {
	w := writer{out: dst}
	w.u32(lispSecType << 24)
	w.raw(s.EIDAuth)
	w.u16(uint16(4 + len(s.MAC)))
	w.u16(uint16(s.HMAC))
	w.raw(s.MAC)
	return w.out
}

// DecodeReplySecurity reads [MapReply.Security].
func DecodeReplySecurity(b []byte) (ReplySecurity, error) {
	r := reader{rest: b}
	r.securityWord()
	s := ReplySecurity{EIDAuth: r.section()}
	length := int(r.u16())
	s.HMAC, s.MAC = SecurityHash(r.u16()), r.clone(length-4)
	if r.more() {
		r.failf(ErrMalformed, "%d bytes behind the PKT HMAC", len(r.rest))
	}
	return s, r.err
}
