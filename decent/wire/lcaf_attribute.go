package wire

// This file has the LCAFs that say something about one address.

// ASNumber names the autonomous system of an address (type 3).
type ASNumber struct {
	AS      uint32
	Address Address
}

func (a ASNumber) wrapped() Address { return a.Address }
func (a ASNumber) encode(w *writer) { w.wordLCAF(lcafASNumber, a.AS, a.Address) }

// NonceLocator gives the 24-bit nonce that a PETR expects in data packets (type 8).
type NonceLocator struct {
	Nonce   uint32
	Address Address
}

func (a NonceLocator) wrapped() Address { return a.Address }

func (a NonceLocator) encode(w *writer) {
	w.wordLCAF(lcafNonceLocator, w.within("nonce", int(a.Nonce), max24), a.Address)
}

// EncapsulationFormats is a set of data planes.
type EncapsulationFormats uint32

// The data planes of RFC 8060 §5.6.
const (
	EncapLISP EncapsulationFormats = 1 << iota
	EncapLISPLayer2
	EncapVXLAN
	EncapVXLANGPE
	EncapNVGRE
	EncapGeneve
	EncapGUE
)

// Encapsulation lists the data planes that a locator accepts (type 16).
type Encapsulation struct {
	Formats EncapsulationFormats
	Address Address
}

func (a Encapsulation) wrapped() Address {
	if a.Formats&EncapLISP == 0 {
		return nil
	}
	return a.Address
}

func (a Encapsulation) encode(w *writer) { w.wordLCAF(lcafEncapsulation, uint32(a.Formats), a.Address) }

func (w *writer) wordLCAF(kind uint8, word uint32, a Address) {
	defer w.endLCAF(w.beginLCAF(kind, 0))
	w.u32(word)
	w.address(a)
}

// An Angle is a latitude or a longitude.
type Angle struct {
	Positive         bool // north or east
	Degrees          uint16
	Minutes, Seconds uint8
}

// NoAltitude is the altitude of a [Geo] that has none.
const NoAltitude = 1<<31 - 1

// Geo places an address on the WGS 84 globe (type 5).
type Geo struct {
	Latitude, Longitude Angle
	Altitude            int32 // metres above sea level
	Address             Address
}

func (a Geo) wrapped() Address { return a.Address }

func (a Geo) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafGeo, 0))
	for _, angle := range []Angle{a.Latitude, a.Longitude} {
		w.u16(when[uint16](angle.Positive, 0x8000) | uint16(w.within("degrees", int(angle.Degrees), 0x7fff)))
		w.u8(angle.Minutes)
		w.u8(angle.Seconds)
	}
	w.u32(uint32(a.Altitude))
	w.address(a.Address)
}

func (r *reader) angle() Angle {
	degrees := r.u16()
	return Angle{Positive: degrees&0x8000 != 0, Degrees: degrees & 0x7fff, Minutes: r.u8(), Seconds: r.u8()}
}

// SecurityKey carries the public keys of a locator (type 11).
type SecurityKey struct {
	Algorithm uint8
	Revoked   bool
	Keys      [][]byte
	Address   Address
}

func (a SecurityKey) wrapped() Address { return a.Address }

func (a SecurityKey) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafSecurityKey, 0))
	w.raw([]byte{uint8(w.within("key count", len(a.Keys), 0xff)), 0, a.Algorithm, when[uint8](a.Revoked, 1)})
	for _, key := range a.Keys {
		w.sized("key length", key)
	}
	w.address(a.Address)
}

func (r *reader) securityKey() SecurityKey {
	word := r.u32()
	a := SecurityKey{Algorithm: uint8(word >> 8), Revoked: word&1 != 0}
	for count := word >> 24; count > 0 && r.err == nil; count-- {
		a.Keys = append(a.Keys, r.clone(int(r.u16())))
	}
	a.Address = r.address()
	return a
}

// JSON carries a document, alone or with an address (type 14).
type JSON struct {
	Binary   bool
	Document []byte
	Address  Address
}

func (a JSON) wrapped() Address { return a.Address }

func (a JSON) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafJSON, when[uint8](a.Binary, 1)))
	w.sized("JSON length", a.Document)
	w.address(a.Address)
}

func (r *reader) json(reserved2 uint8) JSON {
	a := JSON{Binary: reserved2&1 != 0, Document: r.clone(int(r.u16()))}
	if r.more() { // lispers.net's Length stops before the AFI
		a.Address = r.address()
	}
	return a
}

// KeyValue attaches Value to the address Key (type 15).
type KeyValue struct{ Key, Value Address }

func (a KeyValue) wrapped() Address { return a.Key }

func (a KeyValue) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafKeyValue, 0))
	w.address(a.Key)
	w.address(a.Value)
}
