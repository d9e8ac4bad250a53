package xtr_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func registration(text string, rloc netip.Addr) store.Registration {
	return store.Registration{Record: record(text, rloc), Proxy: true}
}

// fullOrShort picks the smaller size for -short, with which the race detector runs.
func fullOrShort[T any](full, short T) T {
	if testing.Short() {
		return short
	}
	return full
}

func skipIfShort(t *testing.T) {
	if testing.Short() {
		t.Skip("it simulates hundreds of thousands of packets")
	}
}

func TestAGroupOf300WithIPv6RLOCsConvergesWithNoPacketOver1280Bytes(t *testing.T) {
	skipIfShort(t)
	simulate(t, func(t *testing.T, w *world) {
		const members = 300
		largest, packets := 0, 0
		w.net.SetTap(func(p decenttest.Packet) { largest, packets = max(largest, p.Size()), packets+1 })
		var nodes []*node
		for n := 1; n <= members; n++ {
			nodes = append(nodes, w.start(n, fmt.Sprintf("rlocs = \"2001:db8::%x\"\n[push]\ngroup = \"ff3e::8000:1\"\nseeds = \"2001:db8::1\"", n)))
		}
		time.Sleep(10 * time.Second)
		outside := w.start(members+1, "eids = []\nrlocs = \"2001:db8:1::1\"\n[provider]\nmap-resolvers = \"2001:db8::7\"")
		if list, err := outside.Lookup(t.Context(), eid("ff3e::8000:1")); err != nil || len(list.RLOCs) != members {
			t.Errorf("an outside router finds %d members, %v", len(list.RLOCs), err)
		}
		w.net.SetTap(nil)
		want := nodes[0].Status()
		for _, member := range nodes {
			member.wantHeld(describeMappings(want.Mappings))
			member.link.cut.Store(true) // 90,000 farewells would show nothing more
		}
		t.Logf("%d packets, the largest of %d bytes", packets, largest)
		if want.MappingCount != 2*members+1 || len(want.Push.Members) != members || largest > 1280 {
			t.Errorf("%d mappings, %d members, and a packet of %d bytes", want.MappingCount, len(want.Push.Members), largest)
		}
	})
}

func TestTenIdleNodesEachSendUnder10MBADayAndProbeNobody(t *testing.T) {
	skipIfShort(t)
	for family, format := range map[string]string{"IPv4": "192.0.2.%d", "IPv6": "2001:db8::%d"} {
		simulate(t, func(t *testing.T, w *world) {
			sent, probes := map[netip.Addr]int{}, 0
			w.net.SetTap(func(p decenttest.Packet) {
				sent[p.From.Addr()] += p.Size()
				if m, ok := decoded(p).(*wire.MapRequest); ok && m.Probe {
					probes++
				}
			})
			for n := 1; n <= 10; n++ {
				w.start(n, fmt.Sprintf("rlocs = %q\n%sseeds = %q", fmt.Sprintf(format, n), pushSection, fmt.Sprintf(format, 1)))
			}
			time.Sleep(24 * time.Hour)
			w.net.SetTap(nil)
			most := 0
			for _, bytes := range sent {
				most = max(most, bytes)
			}
			t.Logf("%s: the busiest sends %.2f MB", family, float64(most)/1e6)
			if most >= 10e6 || probes > 0 {
				t.Errorf("%s: %d bytes, and %d probes", family, most, probes)
			}
		})
	}
}
