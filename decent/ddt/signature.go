package ddt

import (
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// A signature is valid from this long before it is made, for clocks that differ,
	// until this long after its referral's longest TTL.
	clockSlack    = time.Hour
	signatureLife = 24*time.Hour + 2*clockSlack
	// Signing takes a millisecond, so signatures are kept, this many for clockSlack.
	maxSigned = 4096
)

// The ways in which a referral can fail its check, as a trace names them.
var (
	errUnsigned     = errors.New("unsigned")
	errBadSignature = errors.New("bad-signature")
	errExpired      = errors.New("expired-signature")
	errRevoked      = errors.New("revoked-key")
)

// A signer signs a node's referrals (RFC 8111 §10.2).
type signer struct {
	keys, revoked []*rsa.PrivateKey

	mu     sync.Mutex
	since  time.Time
	signed map[string][]wire.Referral
}

// sign returns what to send for a referral: each revocation, and then itself.
func (s *signer) sign(ref wire.Referral, own netip.Addr) []wire.Referral {
	encoded, _ := ref.AppendBinary(nil) // if it cannot be sent, it does not matter
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := time.Now().Round(0); now.Sub(s.since).Abs() > clockSlack || len(s.signed) == maxSigned { // by the wall clock, which may step
		s.since, s.signed = now, map[string][]wire.Referral{}
	}
	if all := s.signed[string(encoded)]; all != nil {
		return all
	}
	var all []wire.Referral
	for _, key := range s.revoked { // §10.2.1
		locator := wire.Locator{Address: securityKey([]PublicKey{PublicKeyOf(key)}, true, wire.IP{Addr: own})}
		all = append(all, signed(wire.Referral{EID: ref.EID, TTL: ttls[wire.NodeReferral], Locators: []wire.Locator{locator}}, key))
	}
	s.signed[string(encoded)] = append(all, signed(ref, s.keys...))
	return s.signed[string(encoded)]
}

func signed(ref wire.Referral, keys ...*rsa.PrivateKey) wire.Referral {
	from := time.Now().Add(-clockSlack)
	for _, key := range keys {
		ref.Signatures = append(ref.Signatures, wire.Signature{
			OriginalTTL: ref.TTL, Inception: uint32(max(from.Unix(), 0)), Expiration: uint32(from.Add(signatureLife).Unix()),
			KeyTag: PublicKeyOf(key).tag(), Algorithm: rsaSHA256, Value: make([]byte, key.Size()),
		})
	}
	for i, key := range keys {
		ref.Signatures[i].Value, _ = rsa.SignPKCS1v15(nil, key, crypto.SHA256, digest(ref, ref.TTL)) // fails only for a key too short to parse
	}
	return ref
}

// digest hashes a referral with its original TTL, and all its signatures zero.
func digest(ref wire.Referral, ttl wire.TTL) []byte {
	ref.TTL, ref.Signatures = ttl, slices.Clone(ref.Signatures)
	for i := range ref.Signatures {
		ref.Signatures[i].Value = make([]byte, len(ref.Signatures[i].Value))
	}
	encoded, _ := ref.AppendBinary(nil) // what does not encode does not verify
	sum := sha256.Sum256(encoded)
	return sum[:]
}

// verify checks that one of the keys has signed a referral (RFC 8111 §10.4). It
// returns for how long that may be believed.
func verify(ref wire.Referral, keys []PublicKey, revoked func(PublicKey) bool) (time.Duration, error) {
	err := errBadSignature
	if len(ref.Signatures) == 0 {
		err = errUnsigned
	}
	for _, s := range ref.Signatures {
		for _, key := range keys {
			public := key.rsa()
			if s.Algorithm != rsaSHA256 || public == nil || rsa.VerifyPKCS1v15(public, crypto.SHA256, digest(ref, s.OriginalTTL), s.Value) != nil {
				continue
			}
			left := time.Until(time.Unix(int64(s.Expiration), 0))
			switch {
			case revoked(key):
				err = errRevoked
			case left <= 0 || time.Now().Unix() < int64(s.Inception):
				err = errExpired
			default:
				return min(left, s.OriginalTTL.Duration(), ref.TTL.Duration()), nil
			}
		}
	}
	return 0, err
}

// revokes returns the key that a referral claims to revoke, if any.
func revokes(ref wire.Referral) (PublicKey, bool) {
	for _, locator := range ref.Locators {
		if keys, revoked := keysIn(locator); revoked && len(keys) > 0 {
			return keys[0], true
		}
	}
	return "", false
}
