package trust

import (
	"bytes"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var registered = []wire.EID{wire.MustParseEID("10.77.0.0/16")}

func protectedBy(k *OTK) []byte {
	return must(k.Protect(wire.MapReply{Nonce: 7, Records: []wire.Record{mapping("10.77.1.0/24", "192.0.2.1")}}))
}

// authorized is the Map-Server's part, for a request with nonce 7.
func authorized(itr *OTK) *OTK {
	return must(must(UnwrapOTK(itr.Wrap(key, 7), key, 7)).Authorize(registered, true))
}

func verifyReply(itr *OTK, encoded []byte) (wire.EIDAuth, bool) {
	m, _ := wire.Decode(encoded)
	reply, isReply := m.(*wire.MapReply)
	if !isReply {
		return wire.EIDAuth{}, false
	}
	auth, err := itr.Verify(encoded, reply)
	return auth, err == nil
}

func TestRFC9303AReplyVerifiesFromAProxyAndFromAnETR(t *testing.T) {
	site := NewKey("site")
	for _, hash := range []wire.SecurityHash{wire.HashSHA1, wire.HashSHA256} {
		itr := NewOTK()
		itr.hmac, itr.kdf = hash, hash
		server := authorized(itr)
		etr := must(must(UnwrapOTK(server.Wrap(site, 7), site, 7)).Authorize(nil, false))
		for _, replier := range []*OTK{server, etr} {
			if auth, ok := verifyReply(itr, protectedBy(replier)); !ok || !slices.Equal(auth.EIDs, registered) || !auth.CantSign {
				t.Errorf("hash %d: got %+v, %v", hash, auth, ok)
			}
		}
	}
}

func TestRFC9303TheHMACsCoverEveryByteOfAReply(t *testing.T) {
	itr := NewOTK()
	for i, reply := range damaged(protectedBy(authorized(itr))) {
		if _, ok := verifyReply(itr, reply); ok {
			t.Errorf("verified though damaged at byte %d", i)
		}
	}
}

func TestRFC9303AnITRRefusesWhatItDidNotAskFor(t *testing.T) {
	itr := NewOTK()
	weaker := *itr
	weaker.hmac = wire.HashSHA1
	overclaiming := authorized(itr)
	auth := must(wire.DecodeEIDAuth(overclaiming.eidAuth))
	auth.EIDs = []wire.EID{wire.MustParseEID("10.0.0.0/8")}
	overclaiming.eidAuth = must(auth.AppendBinary(nil))
	overclaiming.fillMAC(overclaiming.eidAuth)
	for name, reply := range map[string][]byte{
		"another look-up's":     protectedBy(authorized(NewOTK())),
		"a weaker HMAC":         protectedBy(authorized(&weaker)),
		"an ETR's own prefixes": protectedBy(overclaiming),
		"no protection":         must((&wire.MapReply{Nonce: 7}).AppendBinary(nil)),
	} {
		if _, ok := verifyReply(itr, reply); ok {
			t.Errorf("%s: verified", name)
		}
	}
}

func TestRFC9303AnOTKUnwrapsOnlyWithItsKeyAndNonce(t *testing.T) {
	itr := NewOTK()
	security := itr.Wrap(key, 7)
	if bytes.Contains(security, itr.key[:]) {
		t.Fatal("the key is in clear")
	}
	refused := func(what string, security []byte, shared Key, nonce uint64) {
		if _, err := UnwrapOTK(security, shared, nonce); err == nil {
			t.Errorf("unwrapped with %s: %x", what, security)
		}
	}
	refused("another nonce", security, key, 8)
	refused("another key", security, NewKey("another"), 7)
	refused("no key", itr.Wrap(Key{}, 7), Key{}, 7)
	const wrappingID, end = 7, 32 // the fields around these are left to the seal
	for i, b := range damaged(security) {
		if len(b) < len(security) || i >= wrappingID && i < end {
			refused("damage", b, key, 7)
		}
	}
}
