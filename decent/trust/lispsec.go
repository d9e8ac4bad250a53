package trust

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1" // RFC 9303 lets an ITR ask for it.
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"slices"

	josecipher "github.com/go-jose/go-jose/v4/cipher"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ErrNotProtected is for LISP-SEC data that is missing, or fails its check.
var ErrNotProtected = errors.New("the LISP-SEC data is missing or wrong")

// An OTK is the One-Time Key of one look-up (RFC 9303).
type OTK struct {
	key       [16]byte
	hmac, kdf wire.SecurityHash
	// eidAuth is set at an ETR, whose key is already the derived one.
	eidAuth []byte
}

// NewOTK returns the key for a Map-Request that is about to be sent.
func NewOTK() *OTK {
	k := &OTK{hmac: wire.HashSHA256, kdf: wire.HashSHA256}
	rand.Read(k.key[:])
	return k
}

func hashOf(id wire.SecurityHash) (h func() hash.Hash, macSize int) {
	if id == wire.HashSHA1 {
		return sha1.New, 12
	}
	return sha256.New, 16
}

func supported(id wire.SecurityHash) wire.SecurityHash {
	if id == wire.HashSHA1 {
		return id
	}
	return wire.HashSHA256
}

// wrapper is the cipher for the OTK of one request (RFC 9303 §6.5).
func (k Key) wrapper(nonce uint64) cipher.Block {
	secret := slices.Concat(binary.BigEndian.AppendUint64(nil, nonce), []byte("OTK-Key-Wrap"), k.bytes())
	block, _ := aes.NewCipher(derive(sha256.New, secret, "", "", 16)) // the length is right
	return block
}

// Wrap returns the authentication data for the ECM of a request with this nonce.
func (k *OTK) Wrap(shared Key, nonce uint64) []byte {
	wrapped, _ := josecipher.KeyWrap(shared.wrapper(nonce), k.key[:]) // the length is right
	s := wire.RequestSecurity{HMAC: k.hmac, KeyID: shared.id, Wrapping: wire.WrapAES, Key: [24]byte(wrapped), EIDAuth: k.eidAuth}
	if s.EIDAuth == nil {
		s.EIDAuth, _ = wire.EIDAuth{KDF: k.kdf}.AppendBinary(nil) // it has no EID to fail on
	}
	return s.Append(nil)
}

// UnwrapOTK undoes [OTK.Wrap]. A key that came unwrapped is refused, since no link
// here has DTLS (RFC 9303 §6.4).
func UnwrapOTK(security []byte, shared Key, nonce uint64) (*OTK, error) {
	s, err := wire.DecodeRequestSecurity(security)
	if err != nil || s.Wrapping != wire.WrapAES || shared.IsZero() {
		return nil, ErrNotProtected
	}
	key, errKey := josecipher.KeyUnwrap(shared.wrapper(nonce), s.Key[:])
	auth, errAuth := wire.DecodeEIDAuth(s.EIDAuth)
	if errKey != nil || errAuth != nil {
		return nil, ErrNotProtected
	}
	k := &OTK{key: [16]byte(key), hmac: supported(s.HMAC), kdf: supported(auth.KDF)}
	if len(auth.MAC) > 0 {
		k.eidAuth = s.EIDAuth
	}
	return k, nil
}

// mac covers b as if the MAC with which it ends were zero.
func (k *OTK) mac(b []byte) []byte {
	newHash, size := hashOf(k.hmac)
	h := hmac.New(newHash, k.key[:])
	h.Write(b[:len(b)-size])
	h.Write(make([]byte, size))
	return h.Sum(nil)[:size]
}

func (k *OTK) blankMAC() []byte {
	_, size := hashOf(k.hmac)
	return make([]byte, size)
}

func (k *OTK) fillMAC(b []byte) {
	mac := k.mac(b)
	copy(b[len(b)-len(mac):], mac)
}

func (k *OTK) derived() *OTK {
	h, _ := hashOf(k.kdf)
	return &OTK{key: [16]byte(derive(h, k.key[:], "", "", 16)), hmac: k.hmac, kdf: k.kdf}
}

// Authorize is the Map-Server's part (RFC 9303 §6.7.1). It returns the key with
// which a reply about these prefixes is protected, here or at an ETR. A key that
// has come from a Map-Server is returned as it is.
func (k *OTK) Authorize(eids []wire.EID, cantSign bool) (*OTK, error) {
	if k.eidAuth != nil {
		return k, nil
	}
	auth, err := wire.EIDAuth{KDF: k.kdf, HMAC: k.hmac, CantSign: cantSign, EIDs: eids, MAC: k.blankMAC()}.AppendBinary(nil)
	if err != nil {
		return nil, err
	}
	k.fillMAC(auth)
	next := k.derived()
	next.eidAuth = auth
	return next, nil
}

// Protect encodes a reply under a key from [OTK.Authorize] (RFC 9303 §6.8).
func (k *OTK) Protect(m wire.MapReply) ([]byte, error) {
	m.Security = wire.ReplySecurity{EIDAuth: k.eidAuth, HMAC: k.hmac, MAC: k.blankMAC()}.Append(nil)
	encoded, err := m.AppendBinary(nil)
	if err == nil {
		k.fillMAC(encoded)
	}
	return encoded, err
}

// Verify is the ITR's check of a reply (RFC 9303 §6.9). It returns the Map-Server's word.
func (k *OTK) Verify(encoded []byte, m *wire.MapReply) (wire.EIDAuth, error) {
	s, err := wire.DecodeReplySecurity(m.Security)
	auth, errAuth := wire.DecodeEIDAuth(s.EIDAuth)
	size := len(k.blankMAC())
	if err != nil || errAuth != nil || s.HMAC != k.hmac || auth.HMAC != k.hmac || auth.KDF != k.kdf || len(s.MAC) != size || len(auth.MAC) != size ||
		!hmac.Equal(auth.MAC, k.mac(s.EIDAuth)) || !hmac.Equal(s.MAC, k.derived().mac(encoded)) {
		return wire.EIDAuth{}, ErrNotProtected
	}
	return auth, nil
}
