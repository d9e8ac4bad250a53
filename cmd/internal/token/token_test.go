package token

import (
	"bytes"
	"compress/zlib"
	"io"
	"mime/quotedprintable"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

var (
	overlay = []wire.EID{wire.MustParseEID("10.77.0.0/16"), wire.MustParseEID("[7]fd00:77::/48")}
	toPush  = Invitation{
		Key: "an example secret", KeyID: 2, Overlay: overlay, EIDs: []wire.EID{wire.MustParseEID("10.77.0.2")},
		Admins: []string{"admin"}, CryptoPrefix: netip.MustParsePrefix("fd00:77::/48"), NodeKey: "node key", Grant: "grant",
		Push: &Push{Group: "233.252.1.1", Seeds: []string{"192.0.2.1", "seed.example.org"}, Multicast: true},
	}
	toPull = Invitation{Key: "another secret", Overlay: overlay, Clear: true, Pull: &Pull{
		Suffix: "example.org", Modulus: 4, Hash: "rfc9962", HashMask: 8, LookupLengths: map[wire.EID]int{overlay[0]: 24},
		DNSServers: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:53")}, Servers: [][]netip.Addr{{netip.MustParseAddr("2001:db8::1")}}, Replicas: 2,
	}}
)

func tokenOf(inv Invitation) string {
	token, err := inv.Token()
	if err != nil {
		panic(err)
	}
	return token
}

func pack(document string) string {
	var packed bytes.Buffer
	w := zlib.NewWriter(&packed)
	_, _ = io.WriteString(w, document) // to memory
	w.Close()
	return prefix + alphabet.EncodeToString(packed.Bytes())
}

func wrap(text string, width int, lineBreak string) string {
	return string(bytes.Join(slices.Collect(slices.Chunk([]byte(text), width)), []byte(lineBreak)))
}

func quotedPrintable(text string, binary bool) string {
	var out strings.Builder
	w := quotedprintable.NewWriter(&out)
	w.Binary = binary
	_, _ = io.WriteString(w, text) // to memory
	w.Close()
	return out.String()
}

func TestATokenSurvivesWrappingAndQuoting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SampledFrom([]Invitation{toPush, toPull}).Draw(t, "invitation")
		want.Key = rapid.String().Draw(t, "key")
		lineBreak := rapid.SampledFrom([]string{"\n", "\r\n", " \r\n", "\n> ", "\n>> ", "\n| ", "-\n", "\\\n\t", "\u200b"}).Draw(t, "line break")
		text := wrap(tokenOf(want), rapid.IntRange(1, 100).Draw(t, "width"), lineBreak) + rapid.StringMatching(`(\n[ -~]{0,40})?`).Draw(t, "rest")
		if got, err := Parse(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestATokenIsFoundInAMail(t *testing.T) {
	token := tokenOf(toPush)
	for name, text := range map[string]string{
		"upper case":              strings.ToUpper(token),
		"in a command":            "Run `decent up --join '" + token + "'` by 10:30.\n-- \nA",
		"a version before":        "Install decent 1.2 first.\n" + token,
		"a version behind":        token + "\nYou need decent 1.2 for this.",
		"a hint behind":           token + "\nCopy it all, from decent1 on.",
		"soft line breaks":        quotedPrintable(token, false),
		"encoded spaces":          quotedPrintable(wrap(token, 60, " \n"), false),
		"encoded tabs":            quotedPrintable(wrap(token, 60, "\t\n"), false),
		"encoded line breaks":     quotedPrintable(wrap(token, 60, "\r\n"), true),
		"encoded no-break spaces": quotedPrintable(wrap(token, 60, "\n>\u00a0"), false),
	} {
		if got, err := Parse(text); err != nil || !reflect.DeepEqual(got, toPush) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestADamagedTokenIsRefusedUnlessOnlyItsPaddingIs(t *testing.T) {
	const padding = 8 // at most the last group
	token := tokenOf(toPush)
	for i := len(prefix); i < len(token); i++ {
		other := "a"
		if token[i] == 'a' {
			other = "7"
		}
		for name, text := range map[string]string{"cut": token[:i], "lost": token[:i] + token[i+1:], "wrong": token[:i] + other + token[i+1:]} {
			got, err := Parse(text)
			if err == nil && (!reflect.DeepEqual(got, toPush) || name == "cut" && i < len(token)-padding) || err != nil && !strings.Contains(err.Error(), "cut short") {
				t.Errorf("%s at %d: got %+v, %v", name, i, got, err)
			}
		}
	}
}

func TestWhatIsNoTokenIsRefusedWithTheCause(t *testing.T) {
	for name, c := range map[string]struct{ text, want string }{
		"nothing":                {"", "not a token"},
		"no start":               {tokenOf(toPush)[20:], "not a token"},
		"a later release's":      {"decent2" + tokenOf(toPush)[len(prefix):], "later release"},
		"no mapping system":      {pack(`{}`), "cut short"},
		"two mapping systems":    {pack(`{"push":{},"pull":{}}`), "cut short"},
		"too long once unpacked": {pack(`{"push":{},"key":"` + strings.Repeat("a", maxSize) + `"}`), "cut short"},
		"cut, behind another":    {tokenOf(toPull) + "\n" + tokenOf(toPush)[:100], "cut short"},
	} {
		if _, err := Parse(c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// FuzzToken reads its input as a token, and as the document inside one.
func FuzzToken(f *testing.F) {
	f.Add(tokenOf(toPush))
	f.Add("> " + wrap(tokenOf(toPull), 72, "=20\r\n> "))
	f.Add(`{"later":1,"eids":["[7]10.77.0.1/32"],"crypto_prefix":"fd00::/48","pull":{"lookup_lengths":{"10.0.0.0/8":24},"dns_servers":["[::1]:53"]}}`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, text := range []string{text, pack(text)} {
			if inv, err := Parse(text); err == nil {
				if again, err := Parse(tokenOf(inv)); err != nil || tokenOf(again) != tokenOf(inv) {
					t.Errorf("%+v came back as %+v, %v", inv, again, err)
				}
			}
		}
	})
}
