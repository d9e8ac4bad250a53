package wire

// Algorithm names the MAC and the key derivation of a message (RFC 9301 §12.5).
type Algorithm uint8

// The registered algorithms.
const (
	AlgorithmNone Algorithm = iota
	AlgorithmSHA1
	AlgorithmSHA256
	AlgorithmSHA256HKDF
)

// Auth is the authentication field of a Map-Register or a Map-Notify.
type Auth struct {
	KeyID     uint8
	Algorithm Algorithm
	MAC       []byte
}

// MACOffset is where [Auth.MAC] starts in an encoded message.
const MACOffset = 16

func (w *writer) auth(a Auth) {
	w.u8(a.KeyID)
	w.u8(uint8(a.Algorithm))
	w.sized("authentication data length", a.MAC)
}

func (r *reader) auth() Auth {
	return Auth{KeyID: r.u8(), Algorithm: Algorithm(r.u8()), MAC: r.clone(int(r.u16()))}
}

// MapRegister publishes an ETR's mappings (RFC 9301 §5.6):
//
//	|Type=3 |P|S|I|        Reserved       |E|T|a|R|M| Record Count  |
//	| nonce, authentication, records, sender (I)                    |
type MapRegister struct {
	ProxyReply      bool // the Map-Server answers for these records
	SecurityCapable bool
	EIDNotify       bool
	UseTTL          bool // each record expires by its own TTL
	Merge           bool
	WantNotify      bool

	Nonce   uint64
	Auth    Auth
	Records []Record
	Sender  *Sender
}

const registerHasSender = 6

func (m *MapRegister) flags() flagSet {
	return flagSet{
		{4, &m.ProxyReply}, {5, &m.SecurityCapable}, {19, &m.EIDNotify},
		{20, &m.UseTTL}, {21, &m.Merge}, {23, &m.WantNotify},
	}
}

// AppendBinary implements [Message].
func (m *MapRegister) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.header(TypeMapRegister, m.flags().pack()|when(m.Sender != nil, bit(registerHasSender)), len(m.Records), m.Nonce)
	w.auth(m.Auth)
	w.records(m.Records)
	w.sender(m.Sender)
	return w.out, w.err
}

func (r *reader) mapRegister(word uint32) *MapRegister {
	m := &MapRegister{Nonce: r.u64(), Auth: r.auth(), Records: r.records(word)}
	m.flags().unpack(word)
	if word&bit(registerHasSender) != 0 {
		m.Sender = r.sender()
	}
	return m
}

// MapNotify confirms a Map-Register or announces a change; with Ack set it is
// the Map-Notify-Ack that confirms an announcement (RFC 9301 §5.7):
//
//	|Type=4/5|             Reserved                 | Record Count  |
//	| nonce, authentication, records                                |
type MapNotify struct {
	Ack bool

	Nonce   uint64
	Auth    Auth
	Records []Record
	// Sender is not in RFC 9301, but other implementations copy it from the
	// Map-Register, some without the flag that the NAT drafts define for it.
	Sender *Sender
}

const notifyHasSender = 4

// AppendBinary implements [Message].
func (m *MapNotify) AppendBinary(dst []byte) ([]byte, error) {
	w, t := writer{out: dst}, TypeMapNotify
	if m.Ack {
		t = TypeMapNotifyAck
	}
	w.header(t, when(m.Sender != nil, bit(notifyHasSender)), len(m.Records), m.Nonce)
	w.auth(m.Auth)
	w.records(m.Records)
	w.sender(m.Sender)
	return w.out, w.err
}

func (r *reader) mapNotify(word uint32) *MapNotify {
	m := &MapNotify{Ack: Type(word>>28) == TypeMapNotifyAck, Nonce: r.u64(), Auth: r.auth(), Records: r.records(word)}
	if word&bit(notifyHasSender) != 0 || len(r.rest) == SenderSize {
		m.Sender = r.sender()
	}
	return m
}
