package wire

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestEIDsAreReadInEveryForm(t *testing.T) {
	for text, want := range map[string]string{
		"10.77.0.1":                        "10.77.0.1/32",
		" [0] 10.77.0.0/16 ":               "10.77.0.0/16",
		"[7]FD00:77:0::/64":                "[7]fd00:77::/64",
		"233.252.1.1":                      "(*,233.252.1.1/32)",
		"[0](2.2.2.2, 233.252.1.1)":        "(2.2.2.2/32,233.252.1.1/32)",
		"[3]233.252.1.1/32-0.0.0.0/0":      "[3](*,233.252.1.1/32)",
		"(*, ff3e::1)":                     "(*,ff3e::1/128)",
		"02:00:00:00:00:0A":                "0200-0000-000a/48",
		"[5]0200-0000-0001/48":             "[5]0200-0000-0001/48",
		"[1000]'Mixed-Case'":               "[1000]'Mixed-Case'",
		"0.0.0.0/0":                        "0.0.0.0/0",
		"lcaf:4003000006000004000000ff/0":  "lcaf:4003000006000004000000ff/0",
		"[4294967295]203.0.113.0/25":       "[4294967295]203.0.113.0/25",
		"lcaf:400300000100000400116e00/16": "'n'",
	} {
		if eid, err := ParseEID(text); err != nil || eid.String() != want {
			t.Errorf("%q: got %v, %v; want %s", text, eid, err, want)
		}
	}
}

func TestABadEIDSaysWhatToWrite(t *testing.T) {
	for text, want := range map[string]string{
		"10.77.0.1/16":          "write 10.77.0.0/16 for the subnet or 10.77.0.1/32 for the host",
		"10.77.0.0/33":          "from 0 to 32",
		"[x]10.0.0.1":           "instance-ID",
		"[4294967296]10.0.0.1":  "instance-ID",
		"printer":               "a name in single quotes",
		"(10.0.0.1,10.0.0.2)":   "not a multicast group",
		"(fd00::1,233.252.1.1)": "both be IPv4",
		"fe80::1%eth0":          "write an address",
		"":                      "write an address",
	} {
		if _, err := ParseEID(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error with %q", text, err, want)
		}
	}
}

func TestEIDsSurviveTextAndTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := source{t}.eid()
		if got, err := ParseEID(want.String()); err != nil || got != want {
			t.Fatalf("%v is read back as %v, %v", want, got, err)
		}
		if got, err := NewEID(want.Address(), uint8(want.Bits())); err != nil || got != want {
			t.Fatalf("%v is decoded as %v, %v", want, got, err)
		}
	})
}

func TestWhichEIDsCoverWhich(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"10.0.0.0/8", "10.1.0.0/16"}:                 true,
		{"10.0.0.0/16", "10.0.0.0/8"}:                 false,
		{"[1]10.0.0.0/8", "10.0.0.1"}:                 false,
		{"::/0", "10.0.0.1"}:                          false,
		{"233.252.1.1", "(2.2.2.2,233.252.1.1)"}:      true,
		{"(2.2.2.2,233.252.1.1)", "233.252.1.1"}:      false,
		{"'ietf'", "'ietf.lisp'"}:                     true,
		{"'n1'", "'n10'"}:                             false,
		{"02:00:00:00:00:01", "[0]0200-0000-0001/48"}: true,
	} {
		if got := MustParseEID(pair[0]).Covers(MustParseEID(pair[1])); got != want {
			t.Errorf("%s covers %s: got %v", pair[0], pair[1], got)
		}
	}
}

func TestANamesMaskLengthCountsItsNUL(t *testing.T) { // RFC 9735 §4
	if short, long := NameEID(0, "ietf").Bits(), NameEID(0, "ietf.lisp").Bits(); short != 40 || long != 80 {
		t.Errorf("got %d and %d bits, want 40 and 80", short, long)
	}
}
