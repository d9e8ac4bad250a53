package session

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.org/x/sys/cpu"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Suite is a cipher suite of RFC 8061 §6. Both agree on keys with X25519.
type Suite uint8

// The suites that a node has.
const (
	AESGCM           Suite = 5
	ChaCha20Poly1305 Suite = 6
)

// FastestSuite returns the one that suits this processor.
func FastestSuite() Suite {
	if cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL || cpu.S390X.HasAESGCM {
		return AESGCM
	}
	return ChaCha20Poly1305
}

func (s Suite) known() bool { return s == AESGCM || s == ChaCha20Poly1305 }

func (s Suite) String() string {
	if s == AESGCM {
		return "aes-gcm"
	}
	return "chacha20-poly1305"
}

// aead takes 32 bytes, so it cannot fail. AES-128 uses the first half.
func (s Suite) aead(key []byte) (aead cipher.AEAD) {
	if s == ChaCha20Poly1305 {
		aead, _ = chacha20poly1305.New(key)
		return aead
	}
	block, _ := aes.NewCipher(key[:16])
	aead, _ = cipher.NewGCM(block)
	return aead
}

// A transcript is all that an exchange has settled. The ITR is the node that began it.
type transcript struct {
	suite          Suite
	nonce          uint64
	itr, etr       wire.XTRID
	itrKey, etrKey []byte
	network        trust.Key
}

// keys is the KDF of RFC 8061 §7 for 512 bits: a key for each direction. Its context
// also has both public keys and both nodes, under the network's key, so nobody in the
// middle can have put in a key of their own.
func (t transcript) keys(shared []byte) (fromITR, fromETR cipher.AEAD) {
	mac := func(key []byte, parts ...[]byte) []byte {
		h := hmac.New(sha256.New, key)
		h.Write(slices.Concat(parts...))
		return h.Sum(nil)
	}
	binding := mac(t.network.Derive("key exchange"), []byte{byte(t.suite)}, t.itr[:], t.etr[:], t.itrKey, t.etrKey)
	block := func(counter byte) cipher.AEAD {
		return t.suite.aead(mac(shared, []byte{0, counter}, []byte("lisp-crypto\x00"), binary.BigEndian.AppendUint64(nil, t.nonce), []byte{2, 0}, binding))
	}
	return block(1), block(2)
}
