package pull

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

func TestTheTXTRecordKeepsItsFormat(t *testing.T) {
	z := zoneOf(1, 1)
	z.Hash, z.HashMask, z.Former = hashring.LispersNet, 12, []hashring.Scheme{{Modulus: 2}}
	z.LookupLengths = map[wire.EID]int{wire.MustParseEID("[7]fd00::/8"): 64, wire.MustParseEID("10.77.0.0/16"): 24}
	want := []string{
		"v=decent1 modulus=4 hash=lispers.net hash-mask=12 lookup-lengths=10.77.0.0/16=24,[7]fd00::/8=64 handover=300",
		"v=decent1 role=former modulus=2 hash=rfc9962",
	}
	if got := z.parameters().texts(); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if p, err := parseParameters(want); err != nil || !slices.Equal(p.texts(), want) {
		t.Errorf("read back %q, %v", p.texts(), err)
	}
}

func TestWhatALaterReleaseMayAddToTheZoneIsIgnored(t *testing.T) {
	p, err := parseParameters([]string{
		"v=spf1 -all", "", "v=decent2 modulus=9", "v=decent1 role=next modulus=many",
		" V=Decent1  colour=red colour=blue flag MODULUS=4 ",
	})
	if err != nil || !slices.Equal(p.texts(), []string{"v=decent1 modulus=4 hash=rfc9962"}) {
		t.Errorf("got %q, %v", p.texts(), err)
	}
}

func TestABadTXTRecordIsRefusedWithItsCause(t *testing.T) {
	const good = "v=decent1 modulus=4"
	for records, cause := range map[string]string{
		"v=spf1 -all":                          "no TXT record that starts with v=decent1",
		"v=decent1 role=former modulus=4":      "no TXT record that starts with v=decent1",
		"v=decent2 modulus=4":                  `version "v=decent2"`,
		"v=decent1modulus=4":                   "one pair of quotes",
		"v=decent1":                            "no modulus",
		"v=decent1 modulus=0":                  `modulus: "0" is not a number from 1 to 65536`,
		"v=decent1 modulus=65537":              "from 1 to 65536",
		good + " modulus=5":                    "modulus: it is given twice",
		good + " hash=md5":                     `"md5" is not a hash`,
		good + " hash-mask=-1":                 "hash-mask: ",
		good + " handover=5m":                  "handover: ",
		good + " lookup-lengths=10.0.0.0/8":    "from 0 to 32",
		good + " lookup-lengths=10.0.0.0/8=33": "from 0 to 32",
		good + " lookup-lengths='name'=8":      "not a unicast prefix",
		good + "|v=decent1 modulus=5":          "contradicts",
		good + strings.Repeat("|v=decent1 role=former modulus=2", 4): "more than 3",
	} {
		if _, err := parseParameters(strings.Split(records, "|")); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", records, err)
		}
	}
}

func FuzzParameters(f *testing.F) {
	f.Add("v=decent1 modulus=4 hash-mask=8 lookup-lengths=10.0.0.0/8=24,[7]fd00::/8=64 handover=9\nv=decent1 role=former modulus=2 hash=lispers.net")
	f.Fuzz(func(t *testing.T, records string) {
		p, err := parseParameters(strings.Split(records, "\n"))
		if err != nil {
			return
		}
		again, err := parseParameters(p.texts())
		if want := slices.Sorted(slices.Values(p.texts())); err != nil || !slices.Equal(slices.Sorted(slices.Values(again.texts())), want) {
			t.Errorf("%q came back as %q, %v", want, again.texts(), err)
		}
	})
}

func textsIn(reply *dns.Msg) (texts []string) {
	for _, rr := range reply.Answer {
		texts = append(texts, strings.Join(rr.(*dns.TXT).Txt, ""))
	}
	return texts
}

func TestTheLargestParametersFitOneDNSMessage(t *testing.T) {
	z := zoneOf(1, 1)
	z.LookupLengths = map[wire.EID]int{}
	for n := range MaxLookupLengths {
		within := netip.MustParsePrefix(fmt.Sprintf("fdff:ffff:ffff:ffff:ffff:ffff:ffff:f%02x0/124", n))
		z.LookupLengths[wire.PrefixEID(wire.ControlInstance-1, within)] = 128
	}
	for n := range maxFormer {
		z.Former = append(z.Former, hashring.Scheme{Modulus: hashring.MaxModulus - n, LookupLengths: z.LookupLengths})
	}
	p, err := parseParameters(textsIn(serve(t, z)("tcp", "ms.example.org.", dns.TypeTXT)))
	if err != nil || !p.scheme.Equal(z.scheme()) || len(p.former) != maxFormer {
		t.Errorf("got %d ranges and %d former schemes, %v", len(p.scheme.LookupLengths), len(p.former), err)
	}
}

func TestAnUpdatedZonePublishesTheFormerSchemeAndItsNamesForOneHandover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := zoneOf(3, 2)
		server := &ZoneServer{zone: z}
		z.Modulus = 2
		server.Update(z)
		want := func(addresses int, texts ...string) {
			t.Helper()
			ask := func(name string, kind uint16) *dns.Msg {
				return server.current().reply(new(dns.Msg).SetQuestion(name, kind))
			}
			got, last := textsIn(ask("ms.example.org.", dns.TypeTXT)), ask("3.ms.example.org.", dns.TypeA)
			if !slices.Equal(got, texts) || len(last.Answer) != addresses {
				t.Errorf("got %q and %v", got, last.Answer)
			}
		}
		const current = "v=decent1 modulus=2 hash=rfc9962 handover=300"
		time.Sleep(299 * time.Second)
		server.Update(z)
		want(2, current, "v=decent1 role=former modulus=4 hash=rfc9962")
		time.Sleep(time.Second)
		want(0, current)
	})
}
