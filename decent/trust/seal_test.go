package trust

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// domainPairs returns a sender and a receiver for each kind of network.
func domainPairs() map[string][2]*Domain {
	return map[string][2]*Domain{
		"shared key": {NewDomain(key, nil), NewDomain(key, nil)},
		"community":  {NewDomain(key, invite(founder, "a")), NewDomain(key, invite(founder, "b"))},
	}
}

// withMAC completes a seal, as anyone who has the network's key can.
func withMAC(message, headAndFields []byte) []byte {
	covered := slices.Concat(message, headAndFields)
	packet := slices.Concat(covered, key.sealMAC(covered, len(message)))
	return append(binary.BigEndian.AppendUint16(packet, uint16(len(headAndFields)+sealTailSize)), sealMark...)
}

func TestASealOpensToItsMessageAndEnvelope(t *testing.T) {
	for name, pair := range domainPairs() {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			want := rapid.SliceOf(rapid.Byte()).Draw(t, "message")
			e := Envelope{ID: idOf("a"), Stamp: rapid.Uint64().Draw(t, "stamp"), To: Addressee(rapid.Uint32().Draw(t, "to"))}
			packet := pair[0].Seal(want, e)
			if sender, err := pair[1].Open(packet); err != nil || sender.Envelope != e {
				t.Fatalf("got %+v, %v", sender, err)
			}
			if got, sealed := CutSeal(packet); !sealed || !bytes.Equal(got, want) || len(packet)-len(got) != pair[0].SealSize() {
				t.Fatalf("cut %x to %x; a seal should have %d bytes", packet, got, pair[0].SealSize())
			}
		}))
	}
}

func TestASealCoversEveryByte(t *testing.T) {
	for name, pair := range domainPairs() {
		for i, packet := range damaged(pair[0].Seal([]byte("message"), Envelope{ID: idOf("a"), Stamp: 7})) {
			if _, err := pair[1].Open(packet); err == nil {
				t.Errorf("%s: opened though damaged at byte %d", name, i)
			}
		}
	}
}

// A message may repeat bytes that an outsider has chosen, and the key hint is no secret.
func TestASealCannotBeMadeToStartInsideItsMessage(t *testing.T) {
	id := idOf("a")
	skipRealHead := []byte{0xff, 0, sealHeadSize}
	inner := slices.Concat(key.secret.hint[:], id[:], bytes.Repeat([]byte{0x7f}, 8+4), skipRealHead)
	for name, pair := range domainPairs() {
		packet := pair[0].Seal(append([]byte("message"), inner...), Envelope{ID: id, Stamp: 7})
		remade := withMAC([]byte("message"), packet[len("message"):len(packet)-sealTailSize])
		binary.BigEndian.PutUint16(packet[len(packet)-len(sealMark)-2:], uint16(len(packet)-len("message")))
		if sender, err := pair[1].Open(packet); err == nil {
			t.Errorf("%s: opened with stamp %#x", name, sender.Stamp)
		}
		if _, err := pair[1].Open(remade); pair[1].Community() != nil && err == nil {
			t.Error("the signature holds for another start")
		}
	}
}

func TestTheNetworkKeyCannotAlterAMembersMessage(t *testing.T) {
	pair := domainPairs()["community"]
	const size = len("message")
	packet := pair[0].Seal([]byte("message"), Envelope{ID: idOf("a")})
	covered := packet[:len(packet)-sealTailSize]
	if _, err := pair[1].Open(withMAC(covered[:size], covered[size:])); err != nil {
		t.Fatal(err)
	}
	for i, b := range damaged(covered) {
		if _, err := pair[1].Open(withMAC(b[:min(size, len(b))], b[min(size, len(b)):])); err == nil {
			t.Errorf("opened though damaged at byte %d", i)
		}
	}
}

func TestACommunitySaysWhyItRefusesASeal(t *testing.T) {
	receiver := NewDomain(key, invite(founder, "b"))
	revoke(t, receiver.Community(), founder, "gone")
	other := Admin{Key: keyOf("other")}
	foreign := must(NewCommunity(CommunityConfig{Admins: []PublicKey{other.Key.Public()}, Key: keyOf("a"), Credential: must(other.Issue(grantOf("a")))}))
	for name, c := range map[string]struct {
		from *Domain
		as   string
		want error
	}{
		"another key":   {NewDomain(NewKey("another"), invite(founder, "a")), "a", ErrWrongKey},
		"no signature":  {NewDomain(key, nil), "a", ErrNotMember},
		"another admin": {NewDomain(key, foreign), "a", ErrNotMember},
		"another's ID":  {NewDomain(key, invite(founder, "a")), "c", ErrNotMember},
		"revoked":       {NewDomain(key, invite(founder, "gone")), "gone", ErrRevoked},
	} {
		if _, err := receiver.Open(c.from.Seal(nil, Envelope{ID: idOf(c.as)})); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestABriefSealOpensOnlyAfterAFullOne(t *testing.T) {
	pair := domainPairs()["community"]
	brief := pair[0].Seal(nil, Envelope{ID: idOf("a"), Brief: true})
	if _, err := pair[1].Open(brief); !errors.Is(err, ErrStranger) {
		t.Fatalf("before: %v", err)
	}
	must(pair[1].Open(pair[0].Seal(nil, Envelope{ID: idOf("a")})))
	if sender, err := pair[1].Open(brief); err != nil || sender.Member.Name != "a" {
		t.Fatalf("after: %+v, %v", sender, err)
	}
}

func TestASealOpensUnderEachAcceptedKeyAndNoOther(t *testing.T) {
	packet := NewDomain(key, nil).Seal(nil, Envelope{ID: wire.XTRID{1}})
	d := NewDomain(Key{}, nil)
	if _, err := d.Open(packet); !errors.Is(err, ErrWrongKey) {
		t.Errorf("with the zero key: %v", err)
	}
	d.SetKeys(NewKey("next"), []Key{key})
	if sender, err := d.Open(packet); err != nil || !sender.Key.Equal(key) {
		t.Errorf("during a change of key: %v", err)
	}
	d.SetKeys(NewKey("next"), nil)
	if _, err := d.Open(packet); !errors.Is(err, ErrWrongKey) {
		t.Errorf("after it: %v", err)
	}
}
