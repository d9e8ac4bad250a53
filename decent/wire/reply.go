package wire

// MapReply answers a Map-Request (RFC 9301 §5.4):
//
//	|Type=2 |P|E|S|          Reserved               | Record Count  |
//	| nonce, records, authentication data (S)                       |
type MapReply struct {
	Probe     bool
	EchoNonce bool

	Nonce    uint64
	Records  []Record
	Security []byte // LISP-SEC authentication data (RFC 9303 §6.2), undecoded
}

const replyHasSecurity = 6

func (m *MapReply) flags() flagSet { return flagSet{{4, &m.Probe}, {5, &m.EchoNonce}} }

// AppendBinary implements [Message].
func (m *MapReply) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.header(TypeMapReply, m.flags().pack()|when(len(m.Security) > 0, bit(replyHasSecurity)), len(m.Records), m.Nonce)
	w.records(m.Records)
	w.raw(m.Security)
	return w.out, w.err
}

func (r *reader) mapReply(word uint32) *MapReply {
	m := &MapReply{Nonce: r.u64(), Records: r.records(word)}
	m.flags().unpack(word)
	if word&bit(replyHasSecurity) != 0 {
		m.Security = r.clone(len(r.rest))
	}
	return m
}
