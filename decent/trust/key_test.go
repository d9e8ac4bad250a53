package trust

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var key = NewKey("example-key")

func register() wire.MapRegister {
	return wire.MapRegister{
		ProxyReply: true, WantNotify: true, Nonce: 7,
		Records: []wire.Record{{EID: wire.MustParseEID("10.77.0.1"), TTL: 3, Authoritative: true, Locators: []wire.Locator{{
			Priority: 1, Weight: 100, MulticastPriority: 255, Local: true, Reachable: true, Address: wire.IP{Addr: netip.MustParseAddr("192.0.2.1")},
		}}}},
		Sender: &wire.Sender{XTR: wire.XTRID(bytes.Repeat([]byte{0x11}, 16)), Site: 9},
	}
}

func verify(k Key, encoded []byte) (Scheme, bool) {
	switch m, _ := wire.Decode(encoded); m := m.(type) {
	case *wire.MapRegister:
		return k.Verify(encoded, m.Auth, m.Sender)
	case *wire.MapNotify:
		return k.Verify(encoded, m.Auth, m.Sender)
	default:
		return Scheme{}, false
	}
}

// The value was computed from RFC 9301 §5.6 and RFC 5869 with Python's hmac module.
func TestAlgorithm3MatchesAnIndependentComputation(t *testing.T) {
	encoded, err := key.SealRegister(register(), Standard)
	if got := hex.EncodeToString(encoded[wire.MACOffset:][:16]); err != nil || got != "f405eea5433d90988eb74936383b49ed" {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestEverySchemeVerifiesAsItselfAndOnlyWithItsKey(t *testing.T) {
	for _, algorithm := range []wire.Algorithm{wire.AlgorithmSHA1, wire.AlgorithmSHA256, wire.AlgorithmSHA256HKDF} {
		for variant := range 4 {
			want := Scheme{algorithm, variant&1 != 0, variant&2 != 0}
			encoded, _ := key.SealRegister(register(), want)
			if got, ok := verify(key, encoded); !ok || got != want {
				t.Errorf("%#v verifies as %#v, %v", want, got, ok)
			}
			for _, other := range []Key{NewKey("example-kez"), {}} {
				if _, ok := verify(other, encoded); ok {
					t.Errorf("%#v verifies under another key", want)
				}
			}
		}
	}
}

func TestTheStandardMACCoversEveryBit(t *testing.T) {
	encoded, _ := key.SealRegister(register(), Standard)
	for bit := range 8 * len(encoded) {
		changed := bytes.Clone(encoded)
		changed[bit/8] ^= 1 << (bit % 8)
		if _, ok := verify(key, changed); ok {
			t.Errorf("bit %d of byte %d can be changed", bit%8, bit/8)
		}
	}
}

func TestAlgorithm0NeverVerifies(t *testing.T) {
	m := register()
	encoded, _ := m.AppendBinary(nil)
	if _, ok := verify(key, encoded); ok {
		t.Error("a message without a MAC verifies")
	}
}

func TestAKeyDoesNotPrint(t *testing.T) {
	holder := struct{ Exported, hidden Key }{key, key}
	if printed := fmt.Sprintf("%v %+v %#v %s", holder, holder, holder, key); strings.Contains(printed, "example") {
		t.Errorf("got %s", printed)
	}
}
