package trust

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	revocationVersion = 1
	// maxRevocations bounds what admins can make every node hold.
	maxRevocations = 10_000
	// The last places are for the community's own admins, so that an invited one
	// cannot leave no room for its own revocation.
	reservedRevocations = 1000
)

var errRevocation = errors.New("this is not a revocation; restore the line that decent wrote here")

// A Revocation bars a key for good. It names the key by its hash and not any grant,
// so no other signature or grant gets round it.
//
//	| version | xTR-ID (16) | name length, name | length (2), admin's credential | signature (64) |
type Revocation string

// Revoke signs a revocation. The name is only for people.
func (a Admin) Revoke(id wire.XTRID, name string) Revocation {
	var b cryptobyte.Builder
	b.AddBytes(append([]byte{revocationVersion}, id[:]...))
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(name[:min(len(name), 0xff)])) })
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(a.Credential)) })
	body := b.BytesOrPanic() // each length fits its field
	return Revocation(append(body, a.Key.sign(purposeRevocation, body)...))
}

// String returns the revocation in base64.
func (r Revocation) String() string { return base64.StdEncoding.EncodeToString([]byte(r)) }

// ParseRevocation reads what [Revocation.String] gives. It checks no signature.
func ParseRevocation(text string) (Revocation, error) {
	raw, err := base64.StdEncoding.DecodeString(text)
	if _, ok := Revocation(raw).read(); err != nil || !ok {
		return "", errRevocation
	}
	return Revocation(raw), nil
}

type revocationFields struct {
	id           wire.XTRID
	name, issuer cryptobyte.String
}

func (r Revocation) read() (f revocationFields, ok bool) {
	var version uint8
	s := cryptobyte.String(r)
	ok = s.ReadUint8(&version) && version == revocationVersion && s.CopyBytes(f.id[:]) &&
		s.ReadUint8LengthPrefixed(&f.name) && s.ReadUint16LengthPrefixed(&f.issuer) && len(s) == signatureSize
	return f, ok
}

// Subject returns whom the revocation bars.
func (r Revocation) Subject() (id wire.XTRID, name string) {
	f, _ := r.read() // one that is malformed bars nobody
	return f.id, string(f.name)
}

// A Digest stands for a set of revoked keys, so that two nodes see when theirs differ.
type Digest [4]byte

// Revoke takes in a revocation, and reports whether it was new. One from an admin
// that is itself revoked by then is refused; those taken in earlier stay.
func (c *Community) Revoke(r Revocation) (isNew bool, err error) {
	f, ok := r.read()
	if !ok {
		return false, errRevocation
	}
	if c.barsAny(f.id) {
		return false, nil
	}
	issuers, limit := c.admins, maxRevocations
	if len(f.issuer) > 0 {
		admin, err := c.Admit(Credential(f.issuer))
		if err != nil || !admin.Admin || c.Bars(admin) {
			return false, errors.New("it is not signed by a current admin")
		}
		issuers, limit = []PublicKey{admin.Key}, maxRevocations-reservedRevocations
	}
	if end := len(r) - signatureSize; !signedByAny(issuers, purposeRevocation, []byte(r[:end]), []byte(r[end:])) {
		return false, errors.New("it is not signed by an admin")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.revocations) >= limit {
		return false, errors.New("the network has too many revocations")
	}
	if isNew = !c.barred[f.id]; isNew {
		sum := sha256.Sum256(f.id[:])
		subtle.XORBytes(c.digest[:], c.digest[:], sum[:len(c.digest)])
		c.barred[f.id], c.revocations = true, append(c.revocations, r)
	}
	return isNew, nil
}

// Bars reports whether a member's key is revoked, or that of an admin in its credential.
func (c *Community) Bars(m *Member) bool { return c.barsAny(m.chain...) }

// BarsID is [Community.Bars] for a node by its xTR-ID.
func (c *Community) BarsID(id wire.XTRID) bool {
	m := c.member(id)
	return c.barsAny(id) || m != nil && c.Bars(m)
}

func (c *Community) barsAny(ids ...wire.XTRID) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.ContainsFunc(ids, func(id wire.XTRID) bool { return c.barred[id] })
}

// Revocations returns all, in the order in which they were taken in.
func (c *Community) Revocations() []Revocation {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Clone(c.revocations)
}

// Digest returns that of the revocations.
func (c *Community) Digest() Digest {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.digest
}
