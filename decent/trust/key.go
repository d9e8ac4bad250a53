package trust

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"slices"
	"unicode/utf8"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Key is a pre-shared secret. It prints as a placeholder, so that it cannot
// reach a log by accident. The zero Key verifies nothing.
type Key struct {
	secret *secret
	id     uint8
}

type secret struct {
	text string
	// sealing is the key of seals, and hint is how a seal names it.
	sealing []byte
	hint    [4]byte
}

// NewKey returns the key with this secret; the zero Key if it is empty.
func NewKey(text string) Key {
	if text == "" {
		return Key{}
	}
	k := Key{secret: &secret{text: text}}
	k.secret.sealing, k.secret.hint = k.Derive("seal"), [4]byte(k.Derive("hint"))
	return k
}

// WithID returns the same secret under a Key ID (RFC 9301 §5.6).
func (k Key) WithID(id uint8) Key { return Key{k.secret, id} }

// ID returns the Key ID.
func (k Key) ID() uint8 { return k.id }

// Reveal returns the secret, for a file or a token.
func (k Key) Reveal() string { return string(k.bytes()) }

// Derive returns a key of 32 bytes for one purpose.
func (k Key) Derive(purpose string) []byte {
	return derive(sha256.New, k.bytes(), "", "decent "+purpose, sha256.Size)
}

func derive(h func() hash.Hash, secret []byte, salt, info string, size int) []byte {
	key, err := hkdf.Key(h, secret, []byte(salt), info, size)
	if err != nil {
		panic(err) // only for an output far longer than any here
	}
	return key
}

func (Key) String() string { return "(hidden)" }

// IsZero reports whether there is no secret.
func (k Key) IsZero() bool { return k.secret == nil }

// Len returns the length of the secret in characters.
func (k Key) Len() int { return utf8.RuneCount(k.bytes()) }

// Equal reports whether both keys have the same secret.
func (k Key) Equal(other Key) bool { return hmac.Equal(k.bytes(), other.bytes()) }

func (k Key) bytes() []byte {
	if k.IsZero() {
		return nil
	}
	return []byte(k.secret.text)
}

// SealRegister encodes m with its MAC. Of m.Auth, only the Key ID is used.
func (k Key) SealRegister(m wire.MapRegister, s Scheme) ([]byte, error) {
	return k.seal(&m, &m.Auth, m.Sender != nil, s.orStandard())
}

// SealNotify encodes m with its MAC. Of m.Auth, only the Key ID is used.
func (k Key) SealNotify(m wire.MapNotify, s Scheme) ([]byte, error) {
	return k.seal(&m, &m.Auth, m.Sender != nil, s.orStandard())
}

func (k Key) seal(m wire.Message, auth *wire.Auth, hasSender bool, s Scheme) ([]byte, error) {
	auth.Algorithm, auth.MAC = s.algorithm, make([]byte, s.size())
	encoded, err := m.AppendBinary(nil)
	if err != nil {
		return nil, err
	}
	copy(encoded[wire.MACOffset:], k.mac(encoded, hasSender, s))
	return encoded, nil
}

// Verify checks the MAC of an encoded Map-Register, Map-Notify or Ack, given the
// fields decoded from it, and returns the scheme under which it holds. Whether
// that scheme is good enough for this sender is for the caller to say.
// Algorithm ID 0 never holds.
func (k Key) Verify(encoded []byte, auth wire.Auth, sender *wire.Sender) (Scheme, bool) {
	s := Scheme{algorithm: auth.Algorithm}
	s.full = len(auth.MAC) != s.size()
	signed := wire.MACOffset + len(auth.MAC)
	if sender != nil {
		signed += wire.SenderSize
	}
	if k.IsZero() || s.size() == 0 || len(auth.MAC) != s.size() || len(encoded) < signed {
		return Scheme{}, false
	}
	if hmac.Equal(auth.MAC, k.mac(encoded, sender != nil, s)) {
		return s, true
	}
	s.skipsSender = true
	return s, sender != nil && hmac.Equal(auth.MAC, k.mac(encoded, true, s))
}

// mac computes the MAC as if the message's own were zero.
func (k Key) mac(encoded []byte, hasSender bool, s Scheme) []byte {
	if hasSender && s.skipsSender {
		encoded = encoded[:len(encoded)-wire.SenderSize]
	}
	h := hmac.New(s.hash(), k.messageKey(encoded, s))
	h.Write(encoded[:wire.MACOffset])
	h.Write(make([]byte, s.size()))
	h.Write(encoded[wire.MACOffset+s.size():])
	return h.Sum(nil)[:s.size()]
}

// messageKey derives the key of one message (RFC 9301 §5.6, step 4).
func (k Key) messageKey(encoded []byte, s Scheme) []byte {
	if s.algorithm != wire.AlgorithmSHA256HKDF {
		return k.bytes()
	}
	salt := "Map-Register Authentication"
	switch wire.TypeOf(encoded) {
	case wire.TypeMapNotify:
		salt = "Map-Notify Authentication"
	case wire.TypeMapNotifyAck:
		salt = "Map-Notify-Ack Authentication"
	default:
	}
	nonce := encoded[4:12]
	return derive(sha256.New, slices.Concat(nonce, k.bytes()), salt, "", sha256.Size)
}
