package wire

// Encapsulated is an Encapsulated Control Message, or ECM (RFC 9301 §5.8):
//
//	|Type=8 |S|D|R|R|            Reserved                           |
//	| authentication data (S), IP header, UDP header, message       |
type Encapsulated struct {
	DDT      bool   // asks for a Map-Referral
	Security []byte // authentication data, undecoded
	Inner    Datagram
}

const (
	ecmHasSecurity = 4
	ecmDDT         = 5
)

// AppendBinary implements [Message].
func (m *Encapsulated) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.u32(uint32(TypeEncapsulated)<<28 | when(len(m.Security) > 0, bit(ecmHasSecurity)) | when(m.DDT, bit(ecmDDT)))
	w.raw(m.Security)
	return m.Inner.AppendBinary(w.out)
}

func (r *reader) encapsulated(word uint32) *Encapsulated {
	m := &Encapsulated{DDT: word&bit(ecmDDT) != 0}
	if word&bit(ecmHasSecurity) != 0 {
		m.Security = r.clone(r.securityLength())
	}
	m.Inner = r.datagram()
	return m
}

// securityLength measures an ECM's authentication data without consuming it.
func (r *reader) securityLength() int {
	const lispSec, rtrAuth = 1, 2
	ahead := *r
	switch kind := int(ahead.u32() >> 24); kind {
	case lispSec: // RFC 9303 §6.1: two parts, whose lengths count their own four bytes
		ahead.take(int(ahead.u16()) - 2)
		ahead.take(int(ahead.u16()) - 2)
	case rtrAuth: // the NAT draft's: laid out like a Map-Register's
		ahead.auth()
	default:
		ahead.failf(ErrMalformed, "ECM authentication data of type %d", kind)
	}
	if ahead.err != nil {
		r.fail(ahead.err)
		return 0
	}
	return len(r.rest) - len(ahead.rest)
}
