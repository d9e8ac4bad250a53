package trust

import (
	"bytes"
	"encoding/base64"
	"iter"
	"net/netip"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var (
	founder      = Admin{Key: keyOf("founder")}
	cryptoPrefix = netip.MustParsePrefix("fd00:77::/48")
)

// keyOf gives the same key in every process, so that saved fuzz inputs keep their meaning.
func keyOf(name string) PrivateKey {
	scalar := make([]byte, scalarSize)
	copy(scalar, name)
	return must(ParsePrivateKey(base64.StdEncoding.EncodeToString(scalar)))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func grantOf(name string, eids ...string) Grant {
	g := Grant{Name: name, Key: keyOf(name).Public()}
	for _, eid := range eids {
		g.EIDs = append(g.EIDs, wire.MustParseEID(eid))
	}
	return g
}

// invite returns a new member's view of the founder's community.
func invite(by Admin, name string, eids ...string) *Community {
	return must(NewCommunity(CommunityConfig{
		Admins: []PublicKey{founder.Key.Public()}, CryptoPrefix: cryptoPrefix, Key: keyOf(name), Credential: must(by.Issue(grantOf(name, eids...))),
	}))
}

func appoint(by Admin, name string) Admin {
	g := grantOf(name)
	g.Admin = true
	return Admin{keyOf(name), must(by.Issue(g))}
}

func idOf(name string) wire.XTRID { return keyOf(name).Public().ID() }

func revoke(t *testing.T, c *Community, by Admin, name string) {
	t.Helper()
	if isNew, err := c.Revoke(by.Revoke(idOf(name), name)); !isNew || err != nil {
		t.Fatalf("revoking %s: new %v, %v", name, isNew, err)
	}
}

// damaged yields b with one bit flipped in each byte, and cut before each byte.
func damaged(b []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for i := range b {
			altered := bytes.Clone(b)
			altered[i] ^= 1 << (i % 8)
			if !yield(i, altered) || !yield(i, b[:i:i]) {
				return
			}
		}
	}
}
