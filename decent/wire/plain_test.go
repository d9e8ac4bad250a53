package wire

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
)

var plainSender = netip.MustParseAddrPort("192.0.2.1:14342")

func encapsulate(inner []byte) []byte {
	ecm, _ := (&Encapsulated{Inner: Datagram{From: plainSender, To: plainSender, Payload: inner}}).AppendBinary(nil)
	return ecm
}

func plainRequest(eid string) *MapRequest {
	return &MapRequest{
		Nonce: 7, ITRRLOCs: []Address{IP{netip.MustParseAddr("2001:db8::1")}, IP{plainSender.Addr()}},
		Queries: []Query{{EID: PrefixEID(0, netip.MustParsePrefix(eid))}},
	}
}

// What is read as plain must be, to the general decoder, a request for just that.
func FuzzPlainLookup(f *testing.F) {
	for _, eid := range []string{"10.0.0.1/32", "fd00::/64"} {
		for _, change := range []func(*MapRequest){
			func(*MapRequest) {}, func(m *MapRequest) { m.Probe = true }, func(m *MapRequest) { m.DontReply = true },
			func(m *MapRequest) { m.Queries[0].Subscribe = true }, func(m *MapRequest) { m.ITRRLOCs = m.ITRRLOCs[:1] },
			func(m *MapRequest) { m.Sender = new(Sender) }, func(m *MapRequest) { m.SMRInvoked, m.PITR = true, true },
		} {
			m := plainRequest(eid)
			change(m)
			inner, _ := m.AppendBinary(nil)
			f.Add(inner)
		}
	}
	f.Fuzz(func(t *testing.T, inner []byte) {
		plain, ok := DecodePlainLookup(encapsulate(inner), plainSender.Addr())
		if !ok {
			return
		}
		decoded, _ := Decode(inner)
		m, isRequest := decoded.(*MapRequest)
		if !isRequest || m.Probe || m.SMR || m.DontReply || m.Sender != nil || m.Nonce != plain.Nonce || plain.ReplyTo != plainSender ||
			!slices.Equal(m.Queries, []Query{{EID: plain.EID}}) || !slices.Contains(IPs(AFIList(m.ITRRLOCs)), plainSender.Addr()) {
			t.Errorf("%+v was read as %+v", decoded, plain)
		}
	})
}

func TestAPlainLookupAndItsReplyAllocateNothing(t *testing.T) {
	inner, _ := plainRequest("10.0.0.1/32").AppendBinary(nil)
	ecm, reply := encapsulate(inner), make([]byte, 0, 128)
	rec := PlainRecord{
		Record: Record{TTL: 5, Version: 3, Locators: []Locator{{Priority: 1, Weight: 2, Reachable: true}, {MulticastPriority: 3}}},
		Addrs:  []netip.Addr{plainSender.Addr(), netip.IPv6Loopback()},
	}
	if allocations := testing.AllocsPerRun(10, func() {
		m, _ := DecodePlainLookup(ecm, plainSender.Addr())
		rec.EID = m.EID
		reply, _ = rec.AppendReply(reply[:0], m.Nonce)
	}); allocations > 0 {
		t.Errorf("got %v allocations", allocations)
	}
	general := rec.Record
	general.EID = plainRequest("10.0.0.1/32").Queries[0].EID
	for i, addr := range rec.Addrs {
		general.Locators[i].Address = IP{addr}
	}
	if want, _ := (&MapReply{Nonce: 7, Records: []Record{general}}).AppendBinary(nil); !bytes.Equal(reply, want) {
		t.Errorf("got %x, want %x", reply, want)
	}
}
