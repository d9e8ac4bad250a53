package main

import (
	"net/netip"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestScatteredAddressesFillTheirPrefixWithoutMeeting(t *testing.T) {
	prefix, seen := netip.MustParsePrefix("10.1.16.0/20"), map[netip.Addr]bool{}
	for n := range 1 << 12 {
		addr := scatteredAddress(prefix, n)
		if seen[addr] || !prefix.Contains(addr) {
			t.Fatalf("number %d is %v", n, addr)
		}
		seen[addr] = true
	}
}

func TestAScriptAcceptsOnlyTheRightAnswer(t *testing.T) {
	record := func(n int) wire.Record {
		addr := nthAddress(netip.MustParsePrefix("10.0.0.0/8"), n)
		return wire.Record{EID: wire.HostEID(0, addr), TTL: 1, Locators: []wire.Locator{{Address: wire.IP{Addr: addr}}}}
	}
	s, err := newScript(netip.MustParseAddrPort("192.0.2.1:5000"), 3, record)
	if err != nil {
		t.Fatal(err)
	}
	reply := func(nonce uint64, rec wire.Record) []byte {
		encoded, err := (&wire.MapReply{Nonce: nonce, Records: []wire.Record{rec}}).AppendBinary(nil)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	if n, err := s.check(reply(2, record(2))); n != 2 || err != nil {
		t.Errorf("the right answer gave %d, %v", n, err)
	}
	if n, err := s.reflected().check(s.questions.at(1)); n != 1 || err != nil {
		t.Errorf("a reflection gave %d, %v", n, err)
	}
	for name, wrong := range map[string][]byte{
		"another mapping": reply(2, record(1)), "a negative one": reply(2, wire.Record{EID: record(2).EID}),
		"an unknown nonce": reply(3, record(3)), "the question": s.questions.at(1), "a short one": {0x20},
	} {
		if _, err := s.check(wrong); err == nil {
			t.Errorf("%s passed", name)
		}
	}
}
