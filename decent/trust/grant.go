package trust

import (
	"encoding/base64"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	grantVersion = 1
	grantAdmin   = 1
	// maxCredential leaves room in a packet for a record beside two credentials.
	maxCredential = 400
)

var errCredential = errors.New("this is not a grant; restore the line that decent wrote here")

// A Grant is what an admin lets the holder of a key claim.
type Grant struct {
	Name string
	Key  PublicKey
	// EIDs may be claimed with all that is inside them.
	EIDs []wire.EID
	// Admin lets the key issue grants and revocations itself.
	Admin bool
}

// A Credential is a node's grant, followed by that of each admin through whom it
// goes back to one of the community's own. Each is
//
//	| length (2) | version | flags | key (33) | name length, name |
//	| EID count | mask length, AFI, address ... | signature (64) |
//
// with the signature over what the length covers. Bytes behind the EIDs are skipped.
type Credential string

// String returns the credential in base64.
func (c Credential) String() string { return base64.StdEncoding.EncodeToString([]byte(c)) }

// ParseCredential reads what [Credential.String] gives. It checks no signature.
func ParseCredential(text string) (Credential, error) {
	raw, err := base64.StdEncoding.DecodeString(text)
	if err == nil {
		_, err = Credential(raw).chain()
	}
	if err != nil {
		return "", errCredential
	}
	return Credential(raw), nil
}

// Grant returns what the credential says of its node, whether or not that is true.
func (c Credential) Grant() Grant {
	chain, err := c.chain()
	if err != nil {
		return Grant{}
	}
	return chain[0].Grant
}

// An Admin is a key that may issue grants and revocations. Its credential is empty
// if it is one of the community's own admins.
type Admin struct {
	Key        PrivateKey
	Credential Credential
}

// Issue signs a grant.
func (a Admin) Issue(g Grant) (Credential, error) {
	var b cryptobyte.Builder
	var flags uint8
	if g.Admin {
		flags = grantAdmin
	}
	b.AddBytes(append([]byte{grantVersion, flags}, g.Key[:]...))
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(g.Name)) })
	b.AddUint8(uint8(len(g.EIDs))) // more would not pass the limit below
	for _, eid := range g.EIDs {
		encoded, err := wire.AppendAddress([]byte{uint8(eid.Bits())}, eid.Address())
		if err != nil {
			return "", err
		}
		b.AddBytes(encoded)
	}
	body, err := b.Bytes()
	if err != nil {
		return "", fmt.Errorf("the name is too long: %w", err)
	}
	c := Credential(append(append([]byte{byte(len(body) >> 8), byte(len(body))}, body...), a.Key.sign(purposeGrant, body)...)) + a.Credential
	if len(c) > maxCredential {
		return "", fmt.Errorf("the grant would have %d bytes, and a packet has room for %d; grant fewer prefixes, or invite from the first admin", len(c), maxCredential)
	}
	return c, nil
}

type signedGrant struct {
	Grant
	body, signature []byte
}

func (c Credential) chain() (chain []signedGrant, err error) {
	for rest := cryptobyte.String(c); len(chain) == 0 || !rest.Empty(); {
		var g signedGrant
		if len(c) > maxCredential || !rest.ReadUint16LengthPrefixed((*cryptobyte.String)(&g.body)) || !rest.ReadBytes(&g.signature, signatureSize) || !g.read(g.body) {
			return nil, errCredential
		}
		chain = append(chain, g)
	}
	return chain, nil
}

func (g *Grant) read(s cryptobyte.String) bool {
	var version, flags, count, maskLen uint8
	var name cryptobyte.String
	if !s.ReadUint8(&version) || version != grantVersion || !s.ReadUint8(&flags) || !s.CopyBytes(g.Key[:]) || g.Key.ecdsa() == nil ||
		!s.ReadUint8LengthPrefixed(&name) || !s.ReadUint8(&count) {
		return false
	}
	g.Name, g.Admin = string(name), flags&grantAdmin != 0
	for range count {
		if !s.ReadUint8(&maskLen) {
			return false
		}
		address, rest, err := wire.DecodeAddress(s)
		eid, errEID := wire.NewEID(address, maskLen)
		if err != nil || errEID != nil {
			return false
		}
		g.EIDs, s = append(g.EIDs, eid), rest
	}
	return true
}
