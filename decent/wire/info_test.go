package wire

import (
	"bytes"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestInfoMessagesSurviveARoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := source{t}
		addr := func() Address { return IP{s.ip(s.flag())} }
		want := &Info{Nonce: s.u64(), Auth: Auth{s.u8(), Algorithm(s.u8()), some(s, 32, s.u8)}, TTL: TTL(s.u32()), EID: s.eid()}
		request, _ := want.AppendBinary(nil)
		if got, err := Decode(request); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%+v came back as %+v, %v", want, got, err)
		}
		want.NAT = &NATTraversal{s.u16(), s.u16(), addr(), addr(), s.address(0), some(s, 3, addr)}
		reply, _ := want.AppendBinary(nil)
		decodesOnlyWhole(t, Message(want), reply, Decode)
	})
}

func TestAnInfoRequestIsAsTheNATDraftDrawsIt(t *testing.T) {
	encoded, _ := (&Info{Nonce: 7, TTL: 3, EID: MustParseEID("10.77.0.0/16")}).AppendBinary(nil)
	if !bytes.Equal(encoded, fromHex(t, "70000000 0000000000000007 0000 0000 00000003 00 10 0001 0a4d0000 0000")) {
		t.Errorf("got %x", encoded)
	}
	encoded[0] |= 0x08
	if _, err := Decode(encoded); !errors.Is(err, ErrMalformed) {
		t.Errorf("as a reply, without its LCAF: %v", err)
	}
}

func TestAHiddenNodeIsFoundInALocatorAndReachedOnlyByItsNodeRLOC(t *testing.T) {
	nat := NATTraversal{ControlPort, 61000, ip("192.0.2.1"), nil, ip("10.0.0.2"), []Address{ip("192.0.2.9")}}
	hidden := Hidden{NodeRLOC(XTRID{1}), nat}
	for _, a := range []Address{hidden.Address(), RLE{{Address: hidden.Address()}}, AFIList{hidden.Address()}} {
		if got := HiddenIn(a); !reflect.DeepEqual(got, []Hidden{hidden}) || !slices.Equal(IPs(a), []netip.Addr{hidden.RLOC}) {
			t.Errorf("%T: got %+v, at %v", a, got, IPs(a))
		}
	}
	for _, a := range []Address{nat, AFIList{nat}, AFIList{ip("192.0.2.1"), nat}, AFIList{nil, nat}} {
		if got := HiddenIn(a); got != nil {
			t.Errorf("%+v: got %+v", a, got)
		}
	}
}
