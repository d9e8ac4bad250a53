package wire

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func TestMessagesSurviveARoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := source{t}.message()
		encoded, err := want.AppendBinary(nil)
		got, decodeErr := Decode(encoded)
		clear(encoded) // what was decoded must not share it
		if err != nil || decodeErr != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%+v came back as %+v: %v, %v", want, got, err, decodeErr)
		}
	})
}

func TestFlagsAreWhereRFC9301PutsThem(t *testing.T) {
	one := []Address{nil}
	for word, m := range map[uint32]Message{
		0x1a000000: &MapRequest{Authoritative: true, Probe: true, ITRRLOCs: one},
		0x15800000: &MapRequest{Mapping: &Record{}, SMR: true, PITR: true, ITRRLOCs: one},
		0x10504000: &MapRequest{SMRInvoked: true, Sender: &Sender{}, LocalXTR: true, ITRRLOCs: one},
		0x10002101: &MapRequest{DontReply: true, ITRRLOCs: []Address{nil, nil}, Queries: []Query{{}}},
		0x28000000: &MapReply{Probe: true},
		0x26000000: &MapReply{EchoNonce: true, Security: []byte{1}},
		0x38001000: &MapRegister{ProxyReply: true, EIDNotify: true},
		0x34000800: &MapRegister{SecurityCapable: true, UseTTL: true},
		0x32000500: &MapRegister{Sender: &Sender{}, Merge: true, WantNotify: true},
		0x40000001: &MapNotify{Records: []Record{{}}},
		0x50000000: &MapNotify{Ack: true},
	} {
		if encoded, err := m.AppendBinary(nil); err != nil || be.Uint32(encoded) != word {
			t.Errorf("%+v starts with %x, %v; want %08x", m, encoded[:4], err, word)
		}
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := source{t}
		encoded, _ := (&MapRegister{Auth: Auth{MAC: s.bytes(16)}, Records: []Record{s.record()}, Sender: &Sender{}}).AppendBinary(nil)
		for n := range len(encoded) {
			if _, err := Decode(encoded[:n]); !errors.Is(err, ErrTruncated) {
				t.Fatalf("%d of %d bytes: got %v", n, len(encoded), err)
			}
		}
	})
}

func TestUnknownMessagesSurviveARoundTrip(t *testing.T) {
	want := fromHex(t, "f0000123 deadbeef")
	m, err := Decode(want)
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := m.AppendBinary(nil); !bytes.Equal(got, want) {
		t.Errorf("got %x", got)
	}
}

func TestWhatDoesNotFitIsNotEncoded(t *testing.T) {
	for name, m := range map[string]Message{
		"no ITR-RLOC":  &MapRequest{},
		"256 records":  &MapReply{Records: make([]Record, 256)},
		"256 locators": &MapReply{Records: []Record{{Locators: make([]Locator, 256)}}},
		"a NUL":        &MapReply{Records: []Record{{EID: NameEID(0, "a\x00b")}}},
		"two families": &Encapsulated{Inner: Datagram{From: netip.MustParseAddrPort("[::1]:1"), To: netip.MustParseAddrPort("192.0.2.1:1")}},
	} {
		if _, err := m.AppendBinary(nil); !errors.Is(err, ErrRange) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAnECMsInnerChecksumIsCheckedUnlessItIsZero(t *testing.T) {
	at := netip.MustParseAddrPort("192.0.2.1:4342")
	encoded, _ := (&Encapsulated{Inner: Datagram{at, at, []byte{1, 2, 3}}}).AppendBinary(nil)
	encoded[len(encoded)-1]++
	if _, err := Decode(encoded); !errors.Is(err, ErrChecksum) {
		t.Errorf("a changed payload: got %v", err)
	}
	clear(encoded[4+20+6:][:2])
	if _, err := Decode(encoded); err != nil {
		t.Errorf("no checksum: got %v", err)
	}
}

func TestDataHeaderLayout(t *testing.T) { // RFC 9300 §5.3
	for text, header := range map[string]DataHeader{
		"00000000 00000000": {},
		"08000000 ffffff00": {HasInstance: true, Instance: ControlInstance},
		"e0abcdef 80000001": {HasNonce: true, EchoRequest: true, Nonce: 0xabcdef, HasLocatorStatus: true, LocatorStatus: 0x80000001},
		"5a123456 00000703": {HasVersions: true, SourceVersion: 0x123, DestVersion: 0x456, HasInstance: true, Instance: 7, HasLocatorStatus: true, LocatorStatus: 3, KeyID: 2},
	} {
		want := fromHex(t, text)
		if got, err := DecodeDataHeader(want); err != nil || got != header || !bytes.Equal(header.Append(nil), want) {
			t.Errorf("%s decodes as %+v, %v, and encodes as %x", text, got, err, header.Append(nil))
		}
	}
	if got, _ := DecodeDataHeader(fromHex(t, "90000001 00000000")); got != (DataHeader{HasNonce: true, Nonce: 1}) {
		t.Errorf("with N and V both set, got %+v", got)
	}
}

func TestSumEqualsThePlainSum(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := source{t}
		data, start := append(bytes.Repeat([]byte{0xff}, s.upTo(600)), s.bytes(s.upTo(600))...), s.u16()
		want := uint32(start)
		for i, b := range data {
			want += uint32(b) << (8 * (1 - i%2))
			want = want>>16 + want&0xffff
		}
		if got := Sum(data, start); got != uint16(want) {
			t.Fatalf("got %04x, want %04x", got, want)
		}
	})
}

// What decodes must encode, and then decode to the same.
func FuzzDecode(f *testing.F) {
	for seed := range 40 {
		encoded, _ := rapid.Custom(func(t *rapid.T) Message { return source{t}.message() }).Example(seed).AppendBinary(nil)
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		first, err := Decode(input)
		if err != nil || len(input) > 9000 {
			return
		}
		encoded, err := first.AppendBinary(nil)
		second, decodeErr := Decode(encoded)
		if err != nil || decodeErr != nil || !reflect.DeepEqual(first, second) {
			t.Fatalf("%+v came back as %+v: %v, %v", first, second, err, decodeErr)
		}
	})
}
