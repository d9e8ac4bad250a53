package trust

import (
	"slices"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Domain is the nodes that share a key: a network, or a node and one of its sites.
// While the key is being changed it has several. It is safe for concurrent use.
type Domain struct {
	community *Community
	keys      atomic.Pointer[[]Key] // the one to send under comes first
}

// NewDomain returns a domain that sends under a key. With a community, that key
// only opens the door: each message must also bear a member's signature.
func NewDomain(key Key, community *Community) *Domain {
	d := &Domain{community: community}
	d.SetKeys(key, nil)
	return d
}

// SetKeys replaces the key to send under, and those that are accepted beside it.
func (d *Domain) SetKeys(current Key, others []Key) {
	d.keys.Store(new(append([]Key{current}, others...)))
}

func (d *Domain) ring() []Key {
	if d == nil {
		return nil
	}
	return *d.keys.Load()
}

// Key returns the key to send under; the zero Key if d is nil.
func (d *Domain) Key() Key {
	if d == nil {
		return Key{}
	}
	return d.ring()[0]
}

// Accepts reports whether a key is one of the domain's.
func (d *Domain) Accepts(key Key) bool { return slices.ContainsFunc(d.ring(), key.Equal) }

// Community returns the domain's community, or nil.
func (d *Domain) Community() *Community {
	if d == nil {
		return nil
	}
	return d.community
}

// Verify is [Key.Verify] with the key that the Key ID names. If that fails it tries
// the others, so that nodes which number one key differently still work together.
func (d *Domain) Verify(encoded []byte, auth wire.Auth, sender *wire.Sender) (Key, Scheme, bool) {
	for _, named := range []bool{true, false} {
		for _, key := range d.ring() {
			if named != (key.id == auth.KeyID) {
				continue
			}
			if scheme, ok := key.Verify(encoded, auth, sender); ok {
				return key, scheme, true
			}
		}
	}
	return Key{}, Scheme{}, false
}
