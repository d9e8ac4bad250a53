package wire

// A Query is one record of a Map-Request.
type Query struct {
	EID       EID
	Subscribe bool // the N bit of RFC 9437
}

// MapRequest asks for a mapping (RFC 9301 §5.2, RFC 9437 §4):
//
//	|Type=1 |A|M|P|S|p|s|R|I|  Rsvd   |L|D|   IRC   | Record Count  |
//	| nonce, source EID, ITR-RLOCs, queries, mapping (M), sender (I) |
type MapRequest struct {
	Authoritative bool // the ETR should answer, not a proxy
	Probe         bool
	SMR           bool // Solicit-Map-Request
	PITR          bool
	SMRInvoked    bool
	LocalXTR      bool
	DontReply     bool

	Nonce     uint64
	SourceEID Address
	ITRRLOCs  []Address // from 1 to 32
	Queries   []Query
	Mapping   *Record // the sender's own, unverified
	Sender    *Sender
}

const (
	requestHasMapping = 5
	requestHasSender  = 11
	maxITRRLOCs       = 32
	querySubscribe    = 0x80
)

func (m *MapRequest) flags() flagSet {
	return flagSet{
		{4, &m.Authoritative}, {6, &m.Probe}, {7, &m.SMR}, {8, &m.PITR},
		{9, &m.SMRInvoked}, {17, &m.LocalXTR}, {18, &m.DontReply},
	}
}

// AppendBinary implements [Message].
func (m *MapRequest) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	flags := m.flags().pack() | when(m.Mapping != nil, bit(requestHasMapping)) | when(m.Sender != nil, bit(requestHasSender))
	flags |= w.within("count of further ITR-RLOCs", len(m.ITRRLOCs)-1, maxITRRLOCs-1) << 8
	w.header(TypeMapRequest, flags, len(m.Queries), m.Nonce)
	w.address(m.SourceEID)
	for _, rloc := range m.ITRRLOCs {
		w.address(rloc)
	}
	for _, q := range m.Queries {
		w.u8(when[uint8](q.Subscribe, querySubscribe))
		w.u8(q.EID.bits)
		w.address(q.EID.Address())
	}
	if m.Mapping != nil {
		w.record(*m.Mapping)
	}
	w.sender(m.Sender)
	return w.out, w.err
}

func (r *reader) mapRequest(word uint32) *MapRequest {
	m := &MapRequest{Nonce: r.u64(), SourceEID: r.address()}
	m.flags().unpack(word)
	for count := word>>8%maxITRRLOCs + 1; count > 0 && r.err == nil; count-- {
		m.ITRRLOCs = append(m.ITRRLOCs, r.address())
	}
	for count := uint8(word); count > 0 && r.err == nil; count-- {
		m.Queries = append(m.Queries, Query{Subscribe: r.u8()&querySubscribe != 0, EID: r.eid(r.u8())})
	}
	if word&bit(requestHasMapping) != 0 {
		m.Mapping = new(r.record())
	}
	switch {
	case word&bit(requestHasSender) == 0:
	case len(r.rest) == len(XTRID{}): // lispers.net sends no Site-ID
		m.Sender = &Sender{XTR: XTRID(r.rest)}
	default:
		m.Sender = r.sender()
	}
	return m
}
