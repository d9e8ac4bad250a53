package wire

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

// longestInput leaves room for what encoding adds to the forms of other implementations.
const longestInput = 9000

func examples[T any](draw func(source) T) []T {
	all := make([]T, 60)
	for seed := range all {
		all[seed] = rapid.Custom(func(t *rapid.T) T { return draw(source{t}) }).Example(seed)
	}
	return all
}

func FuzzAddress(f *testing.F) {
	for _, a := range examples(func(s source) Address { return AFIList{s.address(3)} }) {
		encoded, _ := AppendAddress(nil, a.(AFIList)[0])
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		first, rest, err := DecodeAddress(input)
		if err != nil || len(input) > longestInput {
			return
		}
		if !bytes.HasSuffix(input, rest) || len(rest) == len(input) {
			t.Fatalf("%x is left of %x", rest, input)
		}
		encoded, err := AppendAddress(nil, first)
		second, after, decodeErr := DecodeAddress(append(encoded, rest...))
		if err != nil || decodeErr != nil || !reflect.DeepEqual(first, second) || !bytes.Equal(after, rest) {
			t.Fatalf("%#v came back as %#v, before %x: %v, %v", first, second, after, err, decodeErr)
		}
		for _, addr := range IPs(first) {
			if !bytes.Contains(input, addr.AsSlice()) {
				t.Fatalf("%v is not in %x", addr, input)
			}
		}
	})
}

// wantRoundTrips checks that an EID survives a record, and the text that status has for it.
func wantRoundTrips(t *testing.T, eid EID) {
	t.Helper()
	encoded, err := (&MapReply{Records: []Record{{EID: eid}}}).AppendBinary(nil)
	m, decodeErr := Decode(encoded)
	if err != nil || decodeErr != nil || m.(*MapReply).Records[0].EID != eid {
		t.Fatalf("%v is decoded as %+v: %v, %v", eid, m, err, decodeErr)
	}
	var read EID
	if text, _ := eid.MarshalText(); read.UnmarshalText(text) != nil || read.AsGroup() != eid.AsGroup() {
		t.Fatalf("%v is read back as %v, %v", eid, read, read.UnmarshalText(text))
	}
	if !eid.Covers(eid) {
		t.Fatalf("%v does not cover itself", eid)
	}
}

func FuzzEIDText(f *testing.F) {
	for _, eid := range examples(source.eid) {
		f.Add(eid.String())
	}
	for _, text := range []string{" [0] 10.77.0.1 ", "233.252.1.1/32-10.77.0.1", "02:00:00:00:00:0A", "::ffff:10.0.0.1", "lcaf:400300000100000400116e00/16"} {
		f.Add(text)
	}
	var deepest Address
	for range maxNesting {
		deepest = AFIList{deepest}
	}
	encoded, _ := AppendAddress(nil, deepest)
	f.Add(fmt.Sprintf("[7]lcaf:%x/0", encoded))
	f.Fuzz(func(t *testing.T, text string) {
		if eid, err := ParseEID(text); err == nil && len(text) <= longestInput {
			wantRoundTrips(t, eid)
		}
	})
}

func FuzzEIDAddress(f *testing.F) {
	for _, eid := range examples(source.eid) {
		encoded, _ := AppendAddress(nil, eid.Address())
		f.Add(encoded, uint8(eid.Bits()))
	}
	f.Fuzz(func(t *testing.T, input []byte, maskLen uint8) {
		r := reader{rest: input}
		if eid := r.eid(maskLen); r.err == nil && len(input) <= longestInput {
			wantRoundTrips(t, eid)
		}
	})
}

func FuzzDataHeader(f *testing.F) {
	f.Add(DataHeader{HasNonce: true, EchoRequest: true, Nonce: 7, HasLocatorStatus: true, LocatorStatus: 1 << 31}.Append(nil))
	f.Add(DataHeader{HasVersions: true, SourceVersion: 1, DestVersion: 2, HasInstance: true, Instance: 3, KeyID: 1}.Append(nil))
	f.Fuzz(func(t *testing.T, input []byte) {
		first, err := DecodeDataHeader(input)
		if (err != nil) != (len(input) < DataHeaderSize) {
			t.Fatalf("%x: %v", input, err)
		}
		if err != nil {
			return
		}
		encoded := first.Append(nil)
		if second, err := DecodeDataHeader(encoded); err != nil || second != first {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
		if invented := be.Uint64(encoded) &^ be.Uint64(input); invented != 0 {
			t.Fatalf("%x is encoded as %x", input, encoded)
		}
	})
}

func FuzzDatagram(f *testing.F) {
	for _, at := range []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:4342"), netip.MustParseAddrPort("[2001:db8::1]:4342")} {
		encoded, _ := Datagram{at, at, []byte("payload")}.AppendBinary(nil)
		f.Add(bytes.Clone(encoded))
		clear(encoded[len(encoded)-len("payload")-2:][:2]) // no checksum, so that changes get past it
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		first, err := DecodeDatagram(input)
		if err != nil || len(input) > longestInput {
			return
		}
		encoded, err := first.AppendBinary(nil)
		second, decodeErr := DecodeDatagram(encoded)
		if err != nil || decodeErr != nil || !reflect.DeepEqual(first, second) || !bytes.Contains(input, first.Payload) {
			t.Fatalf("%+v came back as %+v: %v, %v", first, second, err, decodeErr)
		}
	})
}
