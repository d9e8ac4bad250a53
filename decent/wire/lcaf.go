package wire

// LCAF types (RFC 8060 §3).
const (
	lcafNull = iota
	lcafAFIList
	lcafInstanceID
	lcafASNumber
	lcafApplicationData
	lcafGeo
	lcafOpaqueKey
	lcafNATTraversal
	lcafNonceLocator
	lcafMulticastInfo
	lcafExplicitPath
	lcafSecurityKey
	lcafSourceDest
	lcafRLE
	lcafJSON
	lcafKeyValue
	lcafEncapsulation
)

// maxNesting bounds the recursion that a packet can cause. Real addresses nest
// three deep at most.
const maxNesting = 8

// A wrapper is an LCAF that only annotates the address inside it.
type wrapper interface{ wrapped() Address }

// Null is the LCAF with no body (type 0).
type Null struct{}

// AFIList holds several addresses in no particular order (type 1).
type AFIList []Address

// UnknownLCAF keeps an LCAF of a type that RFC 8060 does not define, so that it
// can be passed on unchanged.
type UnknownLCAF struct {
	Reserved1, Flags, Type, Reserved2 uint8
	Body                              []byte
}

func (Null) encode(w *writer) { w.endLCAF(w.beginLCAF(lcafNull, 0)) }

func (a AFIList) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafAFIList, 0))
	for _, element := range a {
		w.address(element)
	}
}

func (a UnknownLCAF) encode(w *writer) {
	w.u16(afiLCAF)
	w.raw([]byte{a.Reserved1, a.Flags, a.Type, a.Reserved2})
	w.sized("LCAF length", a.Body)
}

// beginLCAF writes this header and returns where the body starts:
//
//	| AFI = 16387 | Rsvd1 | Flags |
//	| Type | Rsvd2 |    Length    |
func (w *writer) beginLCAF(kind, reserved2 uint8) int {
	w.u16(afiLCAF)
	w.out = append(w.out, 0, 0, kind, reserved2, 0, 0)
	return len(w.out)
}

func (w *writer) endLCAF(body int) {
	be.PutUint16(w.out[body-2:], uint16(w.within("LCAF length", len(w.out)-body, 0xffff)))
}

func (r *reader) lcaf() Address {
	header := UnknownLCAF{Reserved1: r.u8(), Flags: r.u8(), Type: r.u8(), Reserved2: r.u8()}
	length := int(r.u16())
	if r.depth == maxNesting {
		r.fail(ErrNesting)
	}
	start := *r
	a := r.lcafBody(header, length)
	if r.err != nil && header.Type == lcafMulticastInfo {
		// lispers.net puts two zero bytes, which Length omits, before this type's body.
		if padding := start.u16(); padding == 0 {
			if padded := start.lcafBody(header, length); start.err == nil {
				*r = start
				return padded
			}
		}
	}
	return a
}

func (r *reader) lcafBody(header UnknownLCAF, length int) Address {
	body := reader{rest: r.take(length), depth: r.depth + 1}
	if r.err != nil {
		return nil
	}
	a := body.lcafFields(header)
	if body.more() {
		body.failf(ErrMalformed, "LCAF type %d is longer than its fields", int(header.Type))
	}
	if body.err != nil {
		r.fail(body.err)
	}
	return a
}

func (r *reader) lcafFields(header UnknownLCAF) Address {
	switch header.Type {
	case lcafNull:
		r.rest = nil
		return Null{}
	case lcafAFIList:
		return AFIList(r.addresses())
	case lcafInstanceID:
		return InstanceID{MaskLen: header.Reserved2, ID: r.u32(), Address: r.address()}
	case lcafASNumber:
		return ASNumber{AS: r.u32(), Address: r.address()}
	case lcafApplicationData:
		return r.applicationData()
	case lcafGeo:
		return Geo{Latitude: r.angle(), Longitude: r.angle(), Altitude: int32(r.u32()), Address: r.address()}
	case lcafOpaqueKey:
		return OpaqueKey{LastField: r.u8(), Wildcards: r.u16(), Key: r.clone(len(r.rest))}
	case lcafNATTraversal:
		return r.natTraversal()
	case lcafNonceLocator:
		return NonceLocator{Nonce: r.u32() & max24, Address: r.address()}
	case lcafMulticastInfo:
		return r.multicastInfo()
	case lcafExplicitPath:
		return r.explicitPath()
	case lcafSecurityKey:
		return r.securityKey()
	case lcafSourceDest:
		r.u16()
		return SourceDest{SourceLen: r.u8(), DestLen: r.u8(), Source: r.address(), Dest: r.address()}
	case lcafRLE:
		return r.rle()
	case lcafJSON:
		return r.json(header.Reserved2)
	case lcafKeyValue:
		return KeyValue{Key: r.address(), Value: r.address()}
	case lcafEncapsulation:
		return Encapsulation{Formats: EncapsulationFormats(r.u32()), Address: r.address()}
	default:
		header.Body = r.clone(len(r.rest))
		return header
	}
}

// addresses reads to the end of an LCAF's body.
func (r *reader) addresses() []Address {
	var all []Address
	for r.more() {
		all = append(all, r.address())
	}
	return all
}
