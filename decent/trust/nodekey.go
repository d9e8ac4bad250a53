package trust

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"math/big"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	scalarSize    = 32
	signatureSize = 2 * scalarSize
)

// A purpose goes into each signature, so that none can stand for another kind.
type purpose string

const (
	purposeMessage    purpose = "decent message\x00"
	purposeGrant      purpose = "decent grant\x00"
	purposeProof      purpose = "decent record\x00"
	purposeRevocation purpose = "decent revocation\x00"
)

func (p purpose) digest(data []byte) []byte {
	h := sha256.New()
	h.Write([]byte(p))
	h.Write(data)
	return h.Sum(nil)
}

// A PrivateKey is a node's or an admin's ECDSA key, on P-256. It prints as a
// placeholder. The zero value is no key.
type PrivateKey struct{ key *ecdsa.PrivateKey }

// NewPrivateKey returns a new key.
func NewPrivateKey() PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		panic(err) // crypto/rand does not fail
	}
	return PrivateKey{key}
}

// ParsePrivateKey reads what [PrivateKey.Reveal] gives. Its error does not quote the text.
func ParsePrivateKey(text string) (PrivateKey, error) {
	raw, _ := base64.StdEncoding.DecodeString(text) // what is not base64 is too short
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), raw)
	if err != nil {
		return PrivateKey{}, errors.New("this is not a private key; restore the 44 characters that decent wrote here")
	}
	return PrivateKey{key}, nil
}

func (PrivateKey) String() string { return "(hidden)" }

// IsZero reports whether there is no key.
func (k PrivateKey) IsZero() bool { return k.key == nil }

// Reveal returns the key in base64, for a file or a token.
func (k PrivateKey) Reveal() string {
	raw, _ := k.key.Bytes() // fails only for another curve
	return base64.StdEncoding.EncodeToString(raw)
}

// Public returns the public half.
func (k PrivateKey) Public() PublicKey {
	point, _ := k.key.PublicKey.Bytes() // 4, X, Y; fails only for another curve
	return PublicKey(slices.Concat([]byte{2 | point[2*scalarSize]&1}, point[1:][:scalarSize]))
}

func (k PrivateKey) sign(p purpose, data []byte) []byte {
	r, s, err := ecdsa.Sign(rand.Reader, k.key, p.digest(data))
	if err != nil {
		panic(err) // crypto/rand does not fail
	}
	signature := make([]byte, signatureSize)
	r.FillBytes(signature[:scalarSize])
	s.FillBytes(signature[scalarSize:])
	return signature
}

// A PublicKey is a point on P-256, compressed.
type PublicKey [1 + scalarSize]byte

// ParsePublicKey reads what [PublicKey.String] gives.
func ParsePublicKey(text string) (key PublicKey, err error) {
	raw, _ := base64.StdEncoding.DecodeString(text) // what is not base64 is too short
	if copy(key[:], raw); len(raw) != len(key) || key.ecdsa() == nil {
		return PublicKey{}, errors.New("this is not a public key; write its 44 characters as they stand in another member's file")
	}
	return key, nil
}

// String returns the key in base64.
func (k PublicKey) String() string { return base64.StdEncoding.EncodeToString(k[:]) }

// ID returns the xTR-ID of the node that has this key.
func (k PublicKey) ID() wire.XTRID {
	sum := sha256.Sum256(k[:])
	return wire.XTRID(sum[:])
}

// ecdsa returns nil if the point is not on the curve.
func (k PublicKey) ecdsa() *ecdsa.PublicKey {
	x, y := elliptic.UnmarshalCompressed(elliptic.P256(), k[:])
	if x == nil {
		return nil
	}
	key, _ := ecdsa.ParseUncompressedPublicKey(elliptic.P256(),
		slices.Concat([]byte{4}, x.FillBytes(make([]byte, scalarSize)), y.FillBytes(make([]byte, scalarSize))))
	return key
}

func (k PublicKey) verify(p purpose, data, signature []byte) bool {
	key := k.ecdsa()
	return key != nil && len(signature) == signatureSize &&
		ecdsa.Verify(key, p.digest(data), new(big.Int).SetBytes(signature[:scalarSize]), new(big.Int).SetBytes(signature[scalarSize:]))
}
