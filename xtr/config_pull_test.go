package xtr_test

import (
	"strings"
	"testing"
)

func TestAdviceSaysWhenDNSSECCannotBeReliedOn(t *testing.T) {
	const servers = "servers = [\"192.0.2.1\", \"192.0.2.2\"]\n"
	for extra, want := range map[string]string{
		`dns-servers = ["127.0.0.1", "[::1]:5353"]`: "",
		`dns-servers = ["127.0.0.1", "192.0.2.53"]`: "takes the word of 192.0.2.53",
		"":      "only the loopback resolvers",
		servers: "has no effect",
		servers + "dns-servers = \"127.0.0.1\"\ndns-listen = \"192.0.2.1\"": "is not signed",
	} {
		config, err := loadConfig(keyLine + pullSection + "dnssec = true\n" + extra + "\n[tunnel]\ndevice = \"none\"")
		if advice := strings.Join(config.Advice(), "\n"); err != nil || !strings.Contains(advice, want) || want == "" && advice != "" {
			t.Errorf("with %q, got %q, %v", extra, advice, err)
		}
	}
}

func TestTheModulusMayBeLeftToTheZoneOnlyWithAllThatGoesWithIt(t *testing.T) {
	config, err := loadConfig(keyLine + suffixOnly)
	if err != nil {
		t.Fatal(err)
	}
	printed := config.String()
	if _, err := loadConfig(strings.ReplaceAll(printed, "(hidden)", networkKey)); err != nil || strings.Contains(printed, "hash") {
		t.Errorf("%v in\n%s", err, printed)
	}
	for extra, want := range map[string]string{`servers = "192.0.2.1"`: "makes the zone", "hash-mask = 8": "to the zone as well"} {
		if _, err := loadConfig(keyLine + suffixOnly + extra); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %s, got %v", extra, err)
		}
	}
}
