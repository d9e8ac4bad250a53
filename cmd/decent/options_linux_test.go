package main

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// headersFrom returns the data headers that have left an RLOC.
func (s sniffer) headersFrom(rloc netip.Addr) []wire.DataHeader {
	var all []wire.DataHeader
	for _, d := range s.datagrams(wire.DataPort) {
		if header := must(wire.DecodeDataHeader(d.payload)); d.from.Addr() == rloc && header.Instance != wire.ControlInstance {
			all = append(all, header)
		}
	}
	return all
}

// inject sends node 1 a packet with any data header, as if from an EID.
func inject(from *net.UDPConn, header wire.DataHeader, source netip.Addr) {
	inner := wire.Datagram{From: netip.AddrPortFrom(source, 9), To: netip.AddrPortFrom(eid4(1), 9)}
	must(from.WriteToUDPAddrPort(must(inner.AppendBinary(header.Append(nil))), netip.AddrPortFrom(rloc4(1), wire.DataPort)))
}

func TestByDefaultTheDataHeaderHasNoOptionsAndNothingIsGleaned(t *testing.T) {
	w := newNetwork(t)
	a, _ := w.startPair(w.seeded(1)+inClear, w.seeded(1)+inClear)
	tap := sniff(t, a.Host, "eth0")
	inject(listenUDP(t, w.host(9), rloc4(9), 0), wire.DataHeader{}, eid4(9))
	a.awaitDrop("spoofed-source")
	a.ping(eid4(2))
	if headers, cache := tap.headersFrom(rloc4(1)), must(a.Status(t.Context())).Devices[0].MapCache; !slices.Equal(headers, []wire.DataHeader{{}}) || strings.Contains(fmt.Sprint(cache), rloc4(9).String()) {
		t.Errorf("it sent %+v, and has cached %+v", headers, cache)
	}
}

func TestNoncesAreEchoed(t *testing.T) {
	w := newNetwork(t)
	settings := "rlocs = [%q, %q]\n" + w.seeded(1) + "[tunnel]\necho-nonce = true"
	a, _ := w.startPair(fmt.Sprintf(settings, rloc4(1), rloc6(1)), fmt.Sprintf(settings, rloc4(2), rloc6(2)))
	tap, requested, echoed := sniff(t, a.Host, "eth0"), map[uint32]bool{}, false
	a.await("have a nonce echoed", func(xtr.Status) bool {
		a.ping(eid4(2), eid6(2))
		for range 20 { // enough flows to take both locators, both ways
			connect(t, a.Host, w.host(2), eid4(2))
		}
		for _, d := range tap.datagrams(wire.DataPort) {
			if h := must(wire.DecodeDataHeader(d.payload)); h.EchoRequest {
				requested[h.Nonce] = true
			} else {
				echoed = echoed || h.HasNonce && requested[h.Nonce]
			}
		}
		return echoed
	})
}

func TestMapVersionsAreSentAndChecked(t *testing.T) { // RFC 9302 §7
	w := newNetwork(t)
	a, b := w.startPair(w.seeded(1)+inClear+"map-version = 10", w.seeded(1)+inClear+"map-version = 4000")
	tap := sniff(t, a.Host, "eth0")
	a.ping(eid4(2))
	if got := tap.headersFrom(rloc4(1)); !slices.Equal(got, []wire.DataHeader{{HasVersions: true, SourceVersion: 10, DestVersion: 4000}}) {
		t.Errorf("it sent %+v", got)
	}
	stranger, receiver := listenUDP(t, b.Host, rloc4(2), 0), listenUDP(t, a.Host, eid4(1), 9)
	for _, wrong := range [][2]uint16{{4000, 11}, {4000, 0}, {3999, 10}} { // newer than ours, null, and an older source
		inject(stranger, wire.DataHeader{HasVersions: true, SourceVersion: wrong[0], DestVersion: wrong[1]}, eid4(2))
	}
	a.await("drop all three", func(s xtr.Status) bool { return s.Drops["wrong-map-version"] == 3 })

	inject(stranger, wire.DataHeader{HasVersions: true, SourceVersion: 4000, DestVersion: 4090}, eid4(2)) // older, across the wrap
	must(receiver.Read(make([]byte, 1)))
	if !slices.ContainsFunc(tap.datagrams(wire.ControlPort), func(d datagram) bool {
		smr, _ := must(wire.Decode(d.payload)).(*wire.MapRequest)
		return smr != nil && smr.SMR && d.to.Addr() == rloc4(2) && smr.Queries[0].EID == wire.HostEID(0, eid4(1))
	}) {
		t.Error("it sent no SMR")
	}
	b.ping(eid4(1))
}

func TestLocatorStatusBitsAreSentAndHeeded(t *testing.T) {
	w := newNetwork(t)
	const options = inClear + "locator-status-bits = true\nmap-version = 1\n"
	a, b := w.startPair("rlocs = [\"192.0.2.1\", \"2001:db8::1\"]\n"+w.seeded(1)+options, w.seeded(1)+options+locator(rloc4(2), 1, 1)+locator(rloc6(2), 2, 1))
	tap, receiver := sniff(t, a.Host, "eth0"), listenUDP(t, a.Host, eid4(1), 9)
	b.ping(eid4(1))
	inject(listenUDP(t, b.Host, rloc4(2), 0), wire.DataHeader{HasLocatorStatus: true, LocatorStatus: 0b10}, eid4(2))
	must(receiver.Read(make([]byte, 1)))
	tap.frames()
	a.ping(eid4(2))
	if got := tap.headersFrom(rloc6(1)); len(got) != 1 || got[0].LocatorStatus != 0b11 {
		t.Errorf("with the first locator reported down, it sent %+v by the second", got)
	}
}

func TestAGleanedMappingServesUntilTheLookupEnds(t *testing.T) {
	w := newNetwork(t)
	a := w.start(1, "[provider]\nmap-servers = \"192.0.2.8\"\n"+inClear+"gleaning = true") // which never answers
	stranger := listenUDP(t, w.host(9), rloc4(9), wire.DataPort)
	inject(stranger, wire.DataHeader{}, eid4(9))
	if _, from, err := stranger.ReadFromUDPAddrPort(make([]byte, 1500)); err != nil || from.Addr() != rloc4(1) { // "port unreachable"
		t.Fatalf("got a packet from %v, %v", from, err)
	}
	a.await("drop the unverified mapping", func(s xtr.Status) bool {
		return !slices.ContainsFunc(s.Devices[0].MapCache, func(e xtr.CacheEntry) bool { return len(e.RLOCs) > 0 })
	})
}
