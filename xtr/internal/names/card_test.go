package names

import (
	"net/netip"
	"reflect"
	"testing"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestAnyNameBecomesALabelOrNothing(t *testing.T) {
	for name, want := range map[string]string{"Ada's Laptop.lan": "ada-s-laptop", "<b>x</b>": "b-x-b", "\x1b[2J": "2j", "日本": "", "-a-": "a"} {
		if got := Label(name); got != want {
			t.Errorf("%q: got %q, want %q", name, got, want)
		}
	}
}

// FuzzNames reads a peer's card and a client's question, and writes back what it accepts.
func FuzzNames(f *testing.F) {
	fleet := Registry{Sharded: true}
	reverse6, _ := dns.ReverseAddr("fd77::2")
	for _, name := range []string{"laptop", "@10-77-0-2", "2.0.77.10.in-addr.arpa.", reverse6} {
		f.Add(name, string(fleet.Card(laptop).Address.(wire.Name)))
	}
	f.Fuzz(func(t *testing.T, name, document string) {
		if made := Label(name); made != "" && (!IsLabel(made) || Label(made) != made) {
			t.Fatalf("%q gives %q", name, made)
		}
		if addr, ok := addrOfReverse(name); ok && (addr == netip.Addr{} || addr.Zone() != "") {
			t.Fatalf("%q gives %v", name, addr)
		}
		rec := wire.Record{EID: wire.NameEID(0, name), Locators: []wire.Locator{{Address: wire.Name(document)}}}
		n, ok := fleet.read(rec)
		if !ok {
			return
		}
		rec.Locators[0] = fleet.Card(n)
		again, ok := fleet.read(rec)
		if len(n.Addresses) == 0 {
			n.Addresses = nil
		}
		if !ok || !IsLabel(n.Name) || len(n.Addresses) > maxOnCard || !reflect.DeepEqual(again, n) {
			t.Fatalf("%+v comes back as %+v", n, again)
		}
	})
}
