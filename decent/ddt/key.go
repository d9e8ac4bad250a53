package ddt

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"errors"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	rsaSHA256 = 2 // RFC 8111 §6.4.1
	// keyBits is the most with which a referral to a few nodes fits one packet.
	keyBits = 2048
	pemType = "PRIVATE KEY"
)

// A PublicKey is an RSA key in PKCS #1 DER, which is also how it travels.
type PublicKey string

// PublicKeyOf returns the public half of a key.
func PublicKeyOf(key *rsa.PrivateKey) PublicKey {
	return PublicKey(x509.MarshalPKCS1PublicKey(&key.PublicKey))
}

// String returns the key in base64.
func (k PublicKey) String() string { return base64.StdEncoding.EncodeToString([]byte(k)) }

// ParsePublicKey reads what [PublicKey.String] gives.
func ParsePublicKey(text string) (PublicKey, error) {
	der, err := base64.StdEncoding.DecodeString(text)
	if err != nil || PublicKey(der).rsa() == nil {
		return "", errors.New(`this is not a public key; write the line that "decent ddt-key" prints`)
	}
	return PublicKey(der), nil
}

// rsa returns nil for a key that is malformed or too short.
func (k PublicKey) rsa() *rsa.PublicKey {
	key, err := x509.ParsePKCS1PublicKey([]byte(k))
	if err != nil || key.N.BitLen() < keyBits {
		return nil
	}
	return key
}

// tag is a key's Key Tag, for which RFC 8111 gives no formula.
func (k PublicKey) tag() uint16 {
	sum := sha256.Sum256([]byte(k))
	return binary.BigEndian.Uint16(sum[:])
}

// NewKey returns a new private key in PEM form.
func NewKey() ([]byte, error) {
	key, err := rsa.GenerateKey(rand.Reader, keyBits)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: pemType, Bytes: der}), err
}

// ParseKey reads what [NewKey] gives.
func ParseKey(text []byte) (*rsa.PrivateKey, error) {
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes) // nil if it is not one
		if key, isRSA := parsed.(*rsa.PrivateKey); isRSA && key.N.BitLen() == keyBits {
			return key, nil
		}
	}
	return nil, errors.New(`it is not a 2048-bit RSA key in PKCS #8 PEM; make one with "decent ddt-key"`)
}

func securityKey(keys []PublicKey, revoked bool, at wire.Address) wire.SecurityKey {
	lcaf := wire.SecurityKey{Algorithm: rsaSHA256, Revoked: revoked, Address: at}
	for _, key := range keys {
		lcaf.Keys = append(lcaf.Keys, []byte(key))
	}
	return lcaf
}

func keysIn(locator wire.Locator) (keys []PublicKey, revoked bool) {
	lcaf, _ := locator.Address.(wire.SecurityKey)
	for _, key := range lcaf.Keys {
		keys = append(keys, PublicKey(key))
	}
	return keys, lcaf.Revoked
}
