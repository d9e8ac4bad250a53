// Package hashring says where an EID lives in a pull mapping system (RFC 9962 §5):
// from EID to hash string to index, and from index to servers. It is all pure
// functions, and every node must compute them alike, in every release.
package hashring

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/netip"
	"strconv"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Hash is a way to turn a hash string into an index.
type Hash uint8

const (
	// RFC9962 reads the whole SHA-256 digest as a big-endian integer.
	RFC9962 Hash = iota
	// LispersNet reads the first 6 bytes of an HMAC-SHA-256 under a fixed key,
	// and writes a group with its length, as lispers.net does.
	LispersNet
)

// ParseHash reads the name that [Hash.String] gives.
func ParseHash(name string) (Hash, error) {
	for _, h := range []Hash{RFC9962, LispersNet} {
		if strings.EqualFold(name, h.String()) {
			return h, nil
		}
	}
	return 0, fmt.Errorf("%q is not a hash; write %q or %q", name, RFC9962, LispersNet)
}

func (h Hash) String() string {
	if h == LispersNet {
		return "lispers.net"
	}
	return "rfc9962"
}

func (h Hash) digest(s string) []byte {
	if h == LispersNet {
		mac := hmac.New(sha256.New, []byte("lisp-decent"))
		mac.Write([]byte(s))
		return mac.Sum(nil)[:6]
	}
	sum := sha256.Sum256([]byte(s))
	return sum[:]
}

// MaxModulus is the most indexes that a system may have.
const MaxModulus = 65536

// A Scheme is the settings on which all nodes of a pull system must agree.
type Scheme struct {
	Modulus int // the number of indexes; at least 1
	Hash    Hash
	// Mask is how many bytes of a hash string count; 0 means all.
	Mask int
	// LookupLengths gives, for ranges of IP addresses, the length of the prefix
	// that is hashed in place of an address in that range (RFC 9962 §5.2).
	LookupLengths map[wire.EID]int
}

// Equal reports whether two schemes have the same settings.
func (s Scheme) Equal(other Scheme) bool {
	return s.Modulus == other.Modulus && s.Hash == other.Hash && s.Mask == other.Mask && maps.Equal(s.LookupLengths, other.LookupLengths)
}

// HashString returns the text that is hashed for eid. The lookup-length applies
// first, then the mask.
func (s Scheme) HashString(eid wire.EID) string {
	eid = eid.AsGroup()
	instance := instanceText(eid)
	if eid.Kind() == wire.KindGroup {
		// Never the source and never masked, so that (S,G) finds (*,G).
		if s.Hash == LispersNet {
			return instance + eid.Prefix().String()
		}
		return instance + eid.Prefix().Addr().String()
	}
	if length, found := s.lookupLength(eid); found {
		eid = around(eid, length)
	}
	return s.masked(instance + eid.Unqualified())
}

// Index returns the index of eid's own hash string.
func (s Scheme) Index(eid wire.EID) int { return s.indexOf(s.HashString(eid)) }

// LookupIndex returns the index at which to ask for eid. For a prefix that is the
// index of its first address, where everything that covers it is registered.
func (s Scheme) LookupIndex(eid wire.EID) int {
	eid = eid.AsGroup()
	if p := eid.Prefix(); p.IsValid() {
		eid = around(eid, p.Addr().BitLen())
	}
	return s.Index(eid)
}

func (s Scheme) indexOf(hashString string) int {
	var index uint64
	for _, b := range s.Hash.digest(hashString) {
		index = (index<<8 | uint64(b)) % uint64(s.Modulus)
	}
	return int(index)
}

func (s Scheme) masked(text string) string {
	if s.Mask > 0 && s.Mask < len(text) {
		return text[:s.Mask]
	}
	return text
}

// lookupLength returns the length set for the most specific range that covers eid.
func (s Scheme) lookupLength(eid wire.EID) (length int, found bool) {
	best := -1
	for within, l := range s.LookupLengths {
		if within.Bits() > best && within.Covers(eid) {
			best, length = within.Bits(), l
		}
	}
	return length, best >= 0
}

func instanceText(eid wire.EID) string {
	return "[" + strconv.FormatUint(uint64(eid.Instance()), 10) + "]"
}

// around returns the prefix or group of this length at eid's first address.
func around(eid wire.EID, bits int) wire.EID {
	return at(eid, netip.PrefixFrom(eid.Prefix().Addr(), bits))
}

// at returns an EID like eid, but for another prefix.
func at(eid wire.EID, p netip.Prefix) wire.EID {
	if eid.Kind() == wire.KindGroup {
		return wire.GroupEID(eid.Instance(), netip.Prefix{}, p)
	}
	return wire.PrefixEID(eid.Instance(), p)
}

// Name returns the DNS name of an index under a suffix, without a final dot.
func Name(index int, suffix string) string {
	return strconv.Itoa(index) + "." + strings.TrimSuffix(suffix, ".")
}
