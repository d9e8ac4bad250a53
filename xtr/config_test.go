package xtr_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const keyLine = "key = \"" + networkKey + "\"\n"

func TestABadConfigurationNamesTheLineTheKeyAndTheFix(t *testing.T) {
	const pull = keyLine + pullSection // lines 1 to 4
	for text, want := range map[string]string{
		keyLine + "rloc = [\"192.0.2.1\"]":                                           `:2: rloc: unknown key; did you mean "rlocs"?`,
		keyLine + "[tunel]":                                                          `:2: tunel: unknown key; did you mean "tunnel"?`,
		keyLine + "State_Dir = \"/x\"":                                               `:2: State_Dir: unknown key; did you mean "state-dir"?`,
		pull + "overlay = []":                                                        ":5: pull.overlay: unknown key; it belongs at the top",
		keyLine + "device = \"none\"\n[tunnel]":                                      ":2: device: unknown key; it belongs in [tunnel]",
		keyLine + "device = \"none\"":                                                ":2: device: unknown key; it belongs in [tunnel]",
		keyLine + "rlocs = [192.0.2.1]":                                              ":2: rlocs: ",
		keyLine + keyLine:                                                            ":2: ",
		keyLine + "rlocs = [\n\"192.0.2.1\",\n\"1.2.3\"]":                            `:4: rlocs: "1.2.3" is not an IP address; write`,
		keyLine + "rlocs = \"192.0.2.1:4342\"":                                       `:2: rlocs: "192.0.2.1:4342" has a port, and LISP's are fixed; write "192.0.2.1"`,
		keyLine + "rlocs = \"0.0.0.0\"":                                              ":2: rlocs: 0.0.0.0 is not the address of one host",
		keyLine + "eids = \"10.77.0.1/16\"":                                          "write 10.77.0.0/16 for the subnet or 10.77.0.1/32 for the host",
		keyLine + "eids = \"10.77.0.1\"":                                             ":2: eids: 10.77.0.1/32 is outside overlay; add",
		keyLine + "overlay = \"[16777215]10.0.0.0/8\"":                               ":2: overlay: instance-ID 16777215 is kept for control messages",
		keyLine + "lookup-rate = \"10\"":                                             ":2: lookup-rate: write a whole number",
		keyLine + "[tunnel]\nencryption = \"on\"":                                    `:3: tunnel.encryption: "on" is not a choice here; write one of ["required" "off"]`,
		keyLine + "[tunnel]\nmtu = 576":                                              ":3: tunnel.mtu: write a number from 1280 to 9000",
		keyLine + "[tunnel]\ndevice = \"a b\"":                                       `:3: tunnel.device: "a b" cannot name a device`,
		keyLine + "[[tunnel]]":                                                       ":2: tunnel: write a section, [tunnel], with single brackets",
		"key = \"short\"":                                                            ":1: key: it is too short; write a secret of at least 16",
		"key = \"" + networkKey + " \"":                                              ":1: key: it starts or ends with a space",
		"\n" + pullSection:                                                           ":1: key: it is missing",
		keyLine + "key-file = \"k\"":                                                 ":2: key-file: write either key or key-file",
		"key-file = \"missing\"":                                                     ":1: key-file: open ",
		keyLine + "\n[pull]\nmodulus = 4":                                            ":3: pull.suffix: it is missing",
		strings.Replace(pull, "= 4", "= 0", 1):                                       ":4: pull.modulus: write a number of at least 1",
		pull + "hash = \"md5\"":                                                      `:5: pull.hash: "md5" is not a hash; write "rfc9962" or "lispers.net"`,
		pull + "dns-listen = \"192.0.2.1\"":                                          ":5: pull.dns-listen: there is no zone to serve",
		pull + "dns-refresh = \"0s\"":                                                `:5: pull.dns-refresh: "0s" is not a time from`,
		pull + "servers = [\"192.0.2.1\", \"192.0.2.1\"]":                            ":5: pull.servers: 192.0.2.1 is listed twice",
		pull + "lookup-lengths = { \"10.0.0.0/8\" = 33 }":                            ":5: pull.lookup-lengths.10.0.0.0/8: write a number from 0 to 32",
		pull + pushSection:                                                           `:2: pull: a node has one mapping system; remove this section, or write bootstrap = "pull"`,
		pull + "[provider]\nmap-servers = \"192.0.2.8\"":                             ":5: provider: a node has one mapping system",
		keyLine + "[push]\ngroup = \"192.0.2.1\"":                                    ":3: push.group: 192.0.2.1 is not a group",
		keyLine + pushSection + "seeds = \"192.0.2\"":                                `:4: push.seeds: "192.0.2" is not an IP address`,
		keyLine + pushSection + "bootstrap = \"core\"":                               ":4: push.bootstrap: there is no section [core]",
		keyLine + "[[locator]]\nweight = 300":                                        ":3: locator.weight: write a number from 0 to 255",
		keyLine + "overlay = [\"[1]10.0.0.0/8\", \"[2]10.1.0.0/16\"]":                ":2: overlay: instance-IDs 1 and 2 have addresses in common",
		keyLine + "[proxy]\npetrs = \"192.0.2.9\"":                                   ":3: proxy.petrs: say what to send there",
		keyLine + "[tunnel]\nunderlay-group = \"239.1.1.1\"":                         `:3: tunnel.underlay-group: one packet for all cannot be encrypted`,
		keyLine + "overlay = \"[7]10.0.0.0/8\"\n[proxy]\nserve-petr = \"0.0.0.0/0\"": ":4: proxy.serve-petr: the node has no device in instance-ID 0",
		keyLine + pushSection + "[ddt]\nroots = \"192.0.2.9\"":                       ":4: ddt.resolve: it is missing",
		"[ddt]\n[[ddt.delegation]]\nprefix = \"10.0.0.0/8\"\nkeys = \"abc\"":         ":4: ddt.delegation.keys: this is not a public key",
		keyLine + "name = \"Z\xfcrich\"":                                             ":2: this line is not UTF-8 text",
		"\ufeff" + keyLine + "name = \"Z\xfcrich\"":                                  ":2: this line is not UTF-8 text",
		keyLine + "name =\u00a0\"a\"":                                                ":2: this line has a special space, U+00A0",
		keyLine + "name\u00a0= \"a\"":                                                ":2: this line has a special space, U+00A0",
		keyLine + "\ufeffname = \"a\"":                                               ":2: this line has an invisible character, U+FEFF",
		keyLine + "name = “a”":                                                       ":2: this line has the curly quote “",
		"key = \"" + networkKey + "\u200b\"":                                         ":1: key: it starts or ends with an invisible character",
		keyLine + `state-dir = "a\new"`:                                              ":2: state-dir: it has a tab, a line break or another control character",
		keyLine + `rlocs = "192.0.2.1, 192.0.2.2"`:                                   `:2: rlocs: this is one text with several values in it; write ["192.0.2.1", "192.0.2.2"]`,
		keyLine + `rlocs = "192.0.2.010"`:                                            `:2: rlocs: "192.0.2.010" has leading zeros`,
		pull + `dns-refresh = "1 5s"`:                                                `:5: pull.dns-refresh: "1 5s" is not a time`,
		keyLine + "[provider]":                                                       ":2: provider.map-servers: it is missing",
		keyLine + sites + "[[site]]\nname = \"old\"":                                 `:13: site.name: another site is named "old"`,
		keyLine + sites + "[[site]]\nname = \"new\"":                                 ":12: site.key: write the key",
	} {
		_, err := loadConfig(text)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "decent.toml:") || strings.Contains(err.Error(), networkKey) {
			t.Errorf("for\n%s\ngot  %v\nwant %s", text, err, want)
		}
	}
}

const fullConfig = keyLine + `name = "a"
state-dir = "/var/lib/decent"
rlocs = ["192.0.2.1", "2001:db8::a"]
eids = ["10.77.0.1/32", "[7]fd00:77::/64"]
overlay = ["10.77.0.0/16", "[7]fd00:77::/48"]
lookups-from = ["192.0.2.0/24"]
` + pullSection + `hash-mask = 8
lookup-lengths = { "240.11.0.0/16" = 24 }
dns-servers = ["192.0.2.1:53"]
servers = ["192.0.2.1 2001:db8::a", "192.0.2.2"]
dns-listen = "192.0.2.1:53"
` + sites

func TestThePrintedSettingsReadBackAndHideEverySecret(t *testing.T) {
	config, err := loadConfig(fullConfig)
	if err != nil {
		t.Fatal(err)
	}
	printed := config.String()
	if strings.Contains(printed, "secret") || !strings.Contains(printed, "lookup-rate = 10000") || !strings.Contains(printed, "replicas = 2") {
		t.Errorf("got\n%s", printed)
	}
	again, err := loadConfig(strings.ReplaceAll(printed, "(hidden)", networkKey))
	if err != nil || again.String() != printed {
		t.Errorf("%v, and then\n%s", err, again)
	}
}

// asSaved returns a text in each way that an editor may save it.
func asSaved(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	saved := map[string]string{
		"plain": text, "byte-order mark": "\ufeff" + text, "two marks": "\ufeff\ufeff" + text, "CRLF": crlf,
		"CR": strings.ReplaceAll(text, "\n", "\r"), "no last newline": strings.TrimSpace(text),
		"stray spaces": " \t" + strings.ReplaceAll(text, "\n", " \t\n\n  "),
	}
	for name, order := range map[string]unicode.Endianness{"UTF-16LE": unicode.LittleEndian, "UTF-16BE": unicode.BigEndian} {
		saved[name], _ = unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(crlf)
		saved[name+" without a mark"] = saved[name][2:]
	}
	return saved
}

func TestAConfigurationMeansTheSameHoweverItWasSaved(t *testing.T) {
	clean := strings.Replace(fullConfig, `"a"`, `"zürich 🏔"`, 1)
	want, _ := loadConfig(clean)
	for name, text := range asSaved(clean) {
		if got, err := loadConfig(text); err != nil || got.String() != want.String() || !got.Key.Equal(trust.NewKey(networkKey)) {
			t.Errorf("%s: %v\n%s", name, err, got)
		}
	}
}

func TestAValueMeansTheSameHoweverItWasTyped(t *testing.T) {
	const pull, push = pullSection, pushSection
	for typed, clean := range map[string]string{
		`name = " a "`:                                               `name = "a"`,
		`rlocs = "2001:DB8:0::A"`:                                    `rlocs = ["2001:db8::a"]`,
		`rlocs = "[2001:db8::a]"`:                                    `rlocs = ["2001:db8::a"]`,
		`rlocs = "\u00a0192.0.2.1\u200b"`:                            `rlocs = ["192.0.2.1"]`,
		`overlay = " [ 7 ] FD00:77:: / 48 "`:                         `overlay = ["[7]fd00:77::/48"]`,
		`lookups-from = "2001:DB8::/32 "`:                            `lookups-from = ["2001:db8::/32"]`,
		`eids = "02:00:00:00:00:0A"`:                                 `eids = ["0200-0000-000a/48"]`,
		`eids = "LCAF:4003000006000004000000FF/0"`:                   `eids = ["lcaf:4003000006000004000000ff/0"]`,
		"overlay = \"10.0.0.0/8\"\neids = \"10.0.0.1\"":              "overlay = [\"10.0.0.0/8\"]\neids = [\"10.0.0.1/32\"]",
		"[tunnel]\nencryption = \" Off\"":                            "[tunnel]\nencryption = \"off\"",
		"[pull]\nmodulus = 4\nsuffix = \" Map-Server.Example.ORG.\"": pull,
		pull + `dns-servers = " 192.0.2.1 "`:                         pull + `dns-servers = ["192.0.2.1:53"]`,
		pull + `dns-servers = "[2001:DB8::1]"`:                       pull + `dns-servers = ["[2001:db8::1]:53"]`,
		pull + `dns-refresh = "1 M 30 s"`:                            pull + `dns-refresh = "90s"`,
		pull + `hash = "Lispers.NET "`:                               pull + `hash = "lispers.net"`,
		pull + `servers = " 192.0.2.1\t2001:DB8::A"`:                 pull + `servers = ["192.0.2.1 2001:db8::a"]`,
		pull + `lookup-lengths = { " FD00::/16" = 64 }`:              pull + `lookup-lengths = { "fd00::/16" = 64 }`,
		push + `seeds = "Seed.Example.ORG. "`:                        push + `seeds = ["seed.example.org"]`,
		"[push]\ngroup = \"FF3E::8000:A\"":                           "[push]\ngroup = \"ff3e::8000:a\"",
	} {
		want, cleanErr := loadConfig(keyLine + clean)
		if got, err := loadConfig(keyLine + typed); err != nil || cleanErr != nil || got.String() != want.String() {
			t.Errorf("%s: %v, %v\n%s", typed, err, cleanErr, got)
		}
	}
}

func TestPathsStartFromTheFileAndAKeyFileMayBeSavedInAnyWay(t *testing.T) {
	dir := t.TempDir()
	load := func(key string) (xtr.Config, error) {
		for name, text := range map[string]string{"decent.toml": "key-file = \"key\"\nstate-dir = \"state\"", "key": key} {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		return xtr.LoadConfig(filepath.Join(dir, "decent.toml"))
	}
	saved := asSaved(networkKey + "\n")
	for name, key := range saved {
		if config, err := load(key); err != nil || !config.Key.Equal(trust.NewKey(networkKey)) || config.StateDir != filepath.Join(dir, "state") {
			t.Errorf("%s: %v\n%s", name, err, config)
		}
	}
	for key, want := range map[string]string{
		saved["UTF-16LE"][:39]:         "line 1 is not UTF-8 text",
		"\ufeff" + networkKey + "\xe9": "line 1 is not UTF-8 text",
		networkKey + "\r" + networkKey: "alone on one line",
	} {
		if _, err := load(key); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", key, err, want)
		}
	}
}

func TestAdviceSuggestsLookupLengthsOnlyWhereTheyWouldHelp(t *testing.T) {
	const subnet = keyLine + "eids = \"10.77.1.0/24\"\noverlay = \"10.77.0.0/16\"\n" + pullSection
	for extra, want := range map[string]bool{"": true, "hash-mask = 8": false, `lookup-lengths = { "10.77.0.0/16" = 24 }`: false} {
		config, _ := loadConfig(subnet + extra)
		if advice := strings.Join(config.Advice(), "\n"); strings.Contains(advice, `lookup-lengths = { "10.77.1.0/24" = 24 }`) != want {
			t.Errorf("with %q, got %q", extra, advice)
		}
	}
}
