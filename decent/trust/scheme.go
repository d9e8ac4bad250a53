// Package trust decides whether a control message is genuine and new: it holds
// the MACs of RFC 9301, LISP-SEC, the state that defeats replays, and a community's
// node keys, grants and revocations.
package trust

import (
	"crypto/sha1" // RFC 6830 routers know nothing else, and HMAC does not need collision resistance.
	"crypto/sha256"
	"fmt"
	"hash"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Scheme is one way to authenticate a Map-Register or a Map-Notify.
// Implementations differ in more than the Algorithm ID. The zero Scheme means
// [Standard].
type Scheme struct {
	algorithm   wire.Algorithm
	full        bool // the whole HMAC, where the algorithm's name says to cut it
	skipsSender bool // the MAC stops at the last record, as RFC 9301 §5.6 words it
}

// The schemes that a node can send.
var (
	// Standard is Algorithm ID 3 over the whole message. Leaving out the xTR-ID
	// would let a replay pass under another one.
	Standard = Scheme{algorithm: wire.AlgorithmSHA256HKDF}
	// SHA256Truncated is Algorithm ID 2 to the letter of RFC 9301.
	SHA256Truncated = Scheme{algorithm: wire.AlgorithmSHA256, skipsSender: true}
	// SHA256 is Algorithm ID 2 as lispers.net has it.
	SHA256 = Scheme{algorithm: wire.AlgorithmSHA256, full: true}
	// SHA1 is Algorithm ID 1 as RFC 6830 routers have it.
	SHA1 = Scheme{algorithm: wire.AlgorithmSHA1, full: true}
)

var schemeNames = []struct {
	name   string
	scheme Scheme
}{{"hkdf-sha256", Standard}, {"sha256-128", SHA256Truncated}, {"sha256", SHA256}, {"sha1", SHA1}}

// ParseScheme reads the name that [Scheme.String] gives.
func ParseScheme(name string) (Scheme, error) {
	var names []string
	for _, known := range schemeNames {
		if strings.EqualFold(name, known.name) {
			return known.scheme, nil
		}
		names = append(names, `"`+known.name+`"`)
	}
	return Scheme{}, fmt.Errorf("%q is not a scheme; write one of %s", name, strings.Join(names, ", "))
}

func (s Scheme) String() string {
	for _, known := range schemeNames {
		if known.scheme == s.orStandard() {
			return known.name
		}
	}
	return fmt.Sprintf("algorithm-%d", s.algorithm)
}

// Algorithm returns the Algorithm ID.
func (s Scheme) Algorithm() wire.Algorithm { return s.orStandard().algorithm }

// IsStandard reports whether s is the scheme that members use with each other.
func (s Scheme) IsStandard() bool { return s.orStandard() == Standard }

func (s Scheme) orStandard() Scheme {
	if s == (Scheme{}) {
		return Standard
	}
	return s
}

func (s Scheme) hash() func() hash.Hash {
	if s.algorithm == wire.AlgorithmSHA1 {
		return sha1.New
	}
	return sha256.New
}

// size returns the length of the MAC, or 0 if the algorithm has none that we accept.
func (s Scheme) size() int {
	var full, truncated int
	switch s.algorithm {
	case wire.AlgorithmSHA1:
		full, truncated = sha1.Size, 12
	case wire.AlgorithmSHA256, wire.AlgorithmSHA256HKDF:
		full, truncated = sha256.Size, 16
	default:
	}
	if s.full {
		return full
	}
	return truncated
}
