package wire

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func (s source) eidAuth() EIDAuth {
	a := EIDAuth{KDF: SecurityHash(s.u16())}
	if s.flag() {
		a.HMAC, a.CantSign, a.EIDs, a.MAC = SecurityHash(s.u16()), s.flag(), some(s, 3, s.eid), s.bytes(1+s.upTo(31))
	}
	return a
}

func (s source) encodedEIDAuth() []byte {
	encoded, err := s.eidAuth().AppendBinary(nil)
	if err != nil {
		s.Fatal(err)
	}
	return encoded
}

// decodesOnlyWhole checks a round trip, and that every truncation is refused.
func decodesOnlyWhole[T any](t *rapid.T, want T, encoded []byte, decode func([]byte) (T, error)) {
	for size := range len(encoded) {
		if _, err := decode(encoded[:size]); err == nil {
			t.Fatalf("decoded %d of %d bytes", size, len(encoded))
		}
	}
	got, err := decode(encoded)
	if clear(encoded); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("%+v came back as %+v, %v", want, got, err)
	}
}

func TestLISPSECDataSurvivesARoundTripAndNoTruncation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := source{t}
		request := RequestSecurity{SecurityHash(s.u16()), s.u8(), s.u8(), [24]byte(s.bytes(24)), s.encodedEIDAuth()}
		decodesOnlyWhole(t, request, request.Append(nil), DecodeRequestSecurity)
		reply := ReplySecurity{s.encodedEIDAuth(), SecurityHash(s.u16()), some(s, 32, s.u8)}
		decodesOnlyWhole(t, reply, reply.Append(nil), DecodeReplySecurity)
		if _, err := DecodeReplySecurity(append(reply.Append(nil), 0)); err == nil {
			t.Fatal("decoded with a byte behind the PKT HMAC")
		}
	})
}

func TestAnEIDAuthSurvivesARoundTripInAnECM(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, at := source{t}.eidAuth(), netip.MustParseAddrPort("192.0.2.1:4342")
		auth, _ := want.AppendBinary([]byte("before"))
		encoded, _ := (&Encapsulated{Security: RequestSecurity{EIDAuth: auth[len("before"):]}.Append(nil), Inner: Datagram{From: at, To: at}}).AppendBinary(nil)
		m, err := Decode(encoded)
		if err != nil {
			t.Fatal(err)
		}
		security, _ := DecodeRequestSecurity(m.(*Encapsulated).Security)
		if got, err := DecodeEIDAuth(security.EIDAuth); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%+v came back as %+v, %v", want, got, err)
		}
	})
}

func TestLISPSECFieldsAreWhereRFC9303PutsThem(t *testing.T) {
	auth, _ := EIDAuth{KDF: HashSHA256, HMAC: HashSHA1, CantSign: true, EIDs: []EID{MustParseEID("10.77.0.0/16")}, MAC: []byte{0xaa, 0xaa}}.AppendBinary(nil)
	const eidAD = "0012 0002 01 80 0001 00 10 0001 0a4d0000 aaaa"
	for want, got := range map[string][]byte{
		"01000001 001c 05 02 bb00000000000000 00000000000000000000000000000000" + eidAD: RequestSecurity{HashSHA1, 5, WrapAES, [24]byte{0xbb}, auth}.Append(nil),
		"01000000" + eidAD + "0006 0001 cccc":                                           ReplySecurity{auth, HashSHA1, []byte{0xcc, 0xcc}}.Append(nil),
	} {
		if !bytes.Equal(got, fromHex(t, want)) {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func TestAnnexesSurviveARoundTripAndLeadNowhere(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := source{t}
		offer := Locator{Address: SecurityKey{Algorithm: uint8(AnnexProof), Keys: [][]byte{{1}}, Address: ip("192.0.2.1")}}
		bare := Record{EID: s.eid(), Locators: []Locator{offer}}
		proofs := some(s, 3, func() []byte { return some(s, 40, s.u8) })
		rec := Record{EID: bare.EID, Locators: []Locator{Annex(0xff).Locator([]byte("a later release's")), offer}}
		for _, proof := range proofs {
			rec.Locators = append(rec.Locators, AnnexProof.Locator(proof))
		}
		encoded, _ := rec.AppendBinary(nil)
		got, rest, err := DecodeRecord(append(encoded, "rest"...))
		if err != nil || string(rest) != "rest" || !got.Bare().Equal(bare) || !got.Equal(rec) ||
			!reflect.DeepEqual(AnnexProof.In(got), proofs) || AnnexCredential.In(got) != nil || len(got.RLOCs()) != 1 {
			t.Fatalf("%+v came back as %+v, %v", rec, got, err)
		}
	})
}
