package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func fromHex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func ip(text string) IP { return IP{netip.MustParseAddr(text)} }

// The bytes follow the diagrams of RFC 8060, so a field that both directions
// misplace alike still shows.
func TestEveryLCAFHasTheLayoutOfRFC8060(t *testing.T) {
	a, b := ip("192.0.2.1"), ip("192.0.2.2")
	const hexA, hexB = " 0001 c0000201", " 0001 c0000202"
	for name, c := range map[string]struct {
		address Address
		bytes   string // from the type on
	}{
		"null":          {Null{}, "00 00 0000"},
		"list":          {AFIList{a, MAC{2, 0, 0, 0, 0, 1}, Name("n")}, "01 00 0012" + hexA + " 0006 020000000001 0011 6e00"},
		"instance":      {InstanceID{1000, 0, a}, "02 00 000a 000003e8" + hexA},
		"instance span": {InstanceID{0x100, 24, nil}, "02 18 0006 00000100 0000"},
		"AS":            {ASNumber{64496, a}, "03 00 000a 0000fbf0" + hexA},
		"application":   {ApplicationData{0xb8, 6, PortRange{1, 2}, PortRange{80, 443}, a}, "04 00 0012 0000b8 06 0001 0002 0050 01bb" + hexA},
		"geo":           {Geo{Angle{true, 52, 31, 12}, Angle{false, 13, 24, 18}, -2, a}, "05 00 0012 8034 1f 0c 000d 18 12 fffffffe" + hexA},
		"opaque":        {OpaqueKey{3, 5, []byte{9, 8}}, "06 00 0005 03 0005 0908"},
		"NAT":           {NATTraversal{4342, 1024, a, b, nil, []Address{b}}, "07 00 0018 10f6 0400" + hexA + hexB + " 0000" + hexB},
		"nonce":         {NonceLocator{0xabcdef, a}, "08 00 000a 00abcdef" + hexA},
		"multicast":     {MulticastInfo{7, 32, 24, a, ip("233.252.1.0")}, "09 00 0014 00000007 0000 20 18" + hexA + " 0001 e9fc0100"},
		"path":          {ExplicitPath{{true, false, false, a}, {false, true, true, b}}, "0a 00 0010 0004" + hexA + " 0003" + hexB},
		"security":      {SecurityKey{6, true, [][]byte{{1, 2}}, a}, "0b 00 000e 01 00 06 01 0002 0102" + hexA},
		"source/dest":   {SourceDest{32, 31, a, b}, "0c 00 0010 0000 20 1f" + hexA + hexB},
		"replication":   {RLE{{128, a}, {0, b}}, "0d 00 0014 00000080" + hexA + " 00000000" + hexB},
		"JSON":          {JSON{true, []byte("{}"), nil}, "0e 01 0006 0002 7b7d 0000"},
		"key/value":     {KeyValue{a, b}, "0f 00 000c" + hexA + hexB},
		"encapsulation": {Encapsulation{EncapLISP | EncapGUE, a}, "10 00 000a 00000041" + hexA},
		"unknown":       {UnknownLCAF{0, 0, 255, 9, []byte{1, 2, 3}}, "ff 09 0003 010203"},
	} {
		want := fromHex(t, "4003 00 00"+c.bytes)
		if got, err := AppendAddress(nil, c.address); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s encodes as %x, %v; want %x", name, got, err, want)
		}
		if got, rest, err := DecodeAddress(want); err != nil || len(rest) > 0 || !reflect.DeepEqual(got, c.address) {
			t.Errorf("%s decodes as %+v, %v", name, got, err)
		}
	}
}

func TestAddressesSurviveARoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := source{t}.address(3)
		encoded, err := AppendAddress(nil, want)
		got, rest, decodeErr := DecodeAddress(encoded)
		if err != nil || decodeErr != nil || len(rest) > 0 || !reflect.DeepEqual(got, want) {
			t.Fatalf("%#v came back as %#v: %v, %v", want, got, err, decodeErr)
		}
	})
}

func TestBadAddressesAreRefusedByCause(t *testing.T) {
	var deep Address
	for range maxNesting + 1 {
		deep = AFIList{deep}
	}
	nested, _ := AppendAddress(nil, deep)
	for text, want := range map[string]error{
		"0001 c00002":                            ErrTruncated,
		"0011 6e6e":                              ErrTruncated,
		"4003 0000 02 00 00ff 00":                ErrTruncated,
		"0063 00000000":                          ErrUnknownAFI,
		"4003 0000 03 00 0007 00000001 0000 ff":  ErrMalformed,
		"4003 0000 0b 00 0006 ff000000 ffff0000": ErrTruncated,
		hex.EncodeToString(nested):               ErrNesting,
	} {
		if _, _, err := DecodeAddress(fromHex(t, text)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
	}
}

func TestIPsLooksThroughLCAFs(t *testing.T) {
	a, b := ip("192.0.2.1"), ip("2001:db8::1")
	for _, c := range []struct {
		address Address
		want    []netip.Addr
	}{
		{AFIList{Geo{}, a, Name("router")}, []netip.Addr{a.Addr}},
		{AFIList{nil, RLE{{Address: a}, {Address: SecurityKey{Address: b}}}}, []netip.Addr{a.Addr, b.Addr}},
		{ExplicitPath{{Address: b}, {Address: a}}, []netip.Addr{b.Addr}},
		{ExplicitPath{{Lookup: true, Address: a}}, nil},
		{Encapsulation{EncapVXLAN, a}, nil},
	} {
		if got := IPs(c.address); !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %v, want %v", c.address, got, c.want)
		}
	}
}
