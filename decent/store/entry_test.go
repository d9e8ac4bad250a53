package store

import (
	"net/netip"
	"reflect"
	"runtime"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var (
	anyAddr = rapid.Custom(func(t *rapid.T) netip.Addr {
		v4, v6 := netip.AddrFrom4(rapid.Make[[4]byte]().Draw(t, "v4")), netip.AddrFrom16(rapid.Make[[16]byte]().Draw(t, "v6"))
		return rapid.SampledFrom([]netip.Addr{v4, v6, netip.AddrFrom16(v4.As16())}).Draw(t, "addr")
	})
	anyLocator = rapid.Custom(func(t *rapid.T) wire.Locator {
		numbers, flags := rapid.Make[[4]uint8]().Draw(t, "numbers"), rapid.Make[[3]bool]().Draw(t, "flags")
		l := wire.Locator{
			Priority: numbers[0], Weight: numbers[1], MulticastPriority: numbers[2], MulticastWeight: numbers[3],
			Local: flags[0], Probed: flags[1], Reachable: flags[2], Address: wire.IP{Addr: anyAddr.Draw(t, "rloc")},
		}
		if rapid.IntRange(0, 19).Draw(t, "unpackable") == 19 {
			zoned := wire.IP{Addr: netip.MustParseAddr("fe80::1%eth0")}
			l.Address = rapid.SampledFrom([]wire.Address{nil, wire.IP{}, zoned, wire.RLE{{Address: l.Address}}}).Draw(t, "address")
		}
		return l
	})
	anyRecord = rapid.Custom(func(t *rapid.T) wire.Record {
		addr := anyAddr.Draw(t, "eid")
		prefix := wire.PrefixEID(rapid.Uint32().Draw(t, "instance"), netip.PrefixFrom(addr, rapid.IntRange(0, addr.BitLen()).Draw(t, "bits")))
		return wire.Record{
			EID: rapid.SampledFrom([]wire.EID{prefix, prefix, prefix, eid("'name'"), eid("(*,233.252.1.1)")}).Draw(t, "kind"),
			TTL: wire.TTL(rapid.Uint32().Draw(t, "ttl")), Action: wire.Action(rapid.IntRange(0, 7).Draw(t, "action")),
			Authoritative: rapid.Bool().Draw(t, "authoritative"), Version: rapid.Uint16Max(0xfff).Draw(t, "version"),
			Locators: append([]wire.Locator(nil), rapid.SliceOfN(anyLocator, 0, 12).Draw(t, "locators")...),
		}
	})
)

func entryOf(rec wire.Record) *entry { return newEntry(Registration{Record: rec}, 0) }

func TestAKeptRecordComesBackUnchanged(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rec := anyRecord.Draw(t, "record")
		if kept := entryOf(rec); !reflect.DeepEqual(kept.record(), rec) || kept.eid() != rec.EID || !kept.has(rec) {
			t.Fatalf("it came back as %+v", kept.record())
		}
	})
}

func TestKeptRecordsDifferWhenTheirEncodingsDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rec, donor := anyRecord.Draw(t, "record"), anyRecord.Draw(t, "donor")
		other, field := rec, rapid.IntRange(0, reflect.TypeFor[wire.Record]().NumField()-1).Draw(t, "field")
		reflect.ValueOf(&other).Elem().Field(field).Set(reflect.ValueOf(donor).Field(field))
		if got := entryOf(rec).has(other); got != rec.Equal(other) {
			t.Fatalf("equal is %v for %+v", got, other)
		}
	})
}

func TestPackingKnowsEveryField(t *testing.T) {
	if record, locator := reflect.TypeFor[wire.Record]().NumField(), reflect.TypeFor[wire.Locator]().NumField(); record != 6 || locator != 8 {
		t.Errorf("a record has %d fields and a locator %d; teach pack and unpack the new ones", record, locator)
	}
}

// The collector lets the heap double, so this is half of what a process needs.
func TestAHostMappingTakesUnder115BytesOfHeap(t *testing.T) {
	const count = 50_000
	liveBytes := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	s, reg, before := newStore(t), claim("10.0.0.0", 1), liveBytes()
	for n := range count {
		reg.Record.EID = wire.HostEID(0, netip.AddrFrom4([4]byte{10, byte(n >> 12), byte(n >> 4), byte(n << 4)}))
		s.Put(reg, time.Hour)
	}
	if each := (liveBytes() - before) / s.Len(); each >= 115 || s.Len() != count {
		t.Errorf("%d mappings take %d bytes each", s.Len(), each)
	}
}
