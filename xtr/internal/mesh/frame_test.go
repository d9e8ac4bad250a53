package mesh

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var anyAddr = rapid.Custom(func(t *rapid.T) netip.AddrPort {
	size := rapid.SampledFrom([]int{0, 4, 16}).Draw(t, "size")
	addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "addr"))
	return netip.AddrPortFrom(addr.Unmap(), rapid.Uint16().Draw(t, "port"))
})

func TestAddressesSurviveARoundTripAndNoTruncation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		list := rapid.SliceOfN(anyAddr.Filter(func(a netip.AddrPort) bool { return isHost(a.Addr()) }), 0, 2*maxAddresses).Draw(t, "list")
		one := anyAddr.Draw(t, "one")
		frame := appendAddr(appendAddrs([]byte{byte(kindControl)}, list), one)
		f := fieldsOf(frame)
		if gotList, gotOne := f.addrs(), f.addr(); !f.ok || !f.rest.Empty() || gotOne != one || !slices.Equal(gotList, list[:min(len(list), maxAddresses)]) {
			t.Fatalf("got %v and %v", gotList, gotOne)
		}
		for size := 1; size < len(frame); size++ {
			f := fieldsOf(frame[:size])
			if _, _ = f.addrs(), f.addr(); f.ok {
				t.Fatalf("read from %d of %d bytes", size, len(frame))
			}
		}
	})
}

func TestAListKeepsOnlyTheAddressesOfHosts(t *testing.T) {
	var list []netip.AddrPort
	for _, text := range []string{"0.0.0.0", "255.255.255.255", "233.252.1.1", "::ffff:233.252.1.1", "ff02::1", "fe80::1", "100::1", "::ffff:192.0.2.1"} {
		list = append(list, dataPort(netip.MustParseAddr(text)))
	}
	if got := fieldsOf(appendAddrs([]byte{byte(kindCall)}, list)).addrs(); !slices.Equal(got, []netip.AddrPort{dataPort(addrOf(1))}) {
		t.Errorf("got %v", got)
	}
}

func TestARelayHeaderNamesANodeOfEitherFamily(t *testing.T) {
	for _, want := range []netip.Addr{addrOf(1), netip.MustParseAddr("2001:db8::1"), wire.NodeRLOC(wire.XTRID{1})} {
		if got := relayedNode(relayFrame(kindForward, want, nil)); got != want {
			t.Errorf("%v came back as %v", want, got)
		}
	}
}
