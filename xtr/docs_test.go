package xtr

import (
	"cmp"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryExampleInTheDocsIsValid(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	file, examples := filepath.Join(t.TempDir(), "example.toml"), 0
	for _, page := range append(pages, "../README.md") {
		for _, example := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(read(t, page), -1) {
			examples++
			if err := os.WriteFile(file, []byte(example[1]), 0o600); err != nil {
				t.Fatal(err)
			}
			if _, err := LoadConfig(file); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
	if examples == 0 {
		t.Error("found no example")
	}
}

func TestTheReferenceListsEveryKey(t *testing.T) {
	reference := read(t, "../docs/configuration.md")
	// A key is printed only if it has a value.
	secret, private := trust.NewKey("a secret"), trust.NewPrivateKey()
	everything := Config{
		AcceptedKeys: []AcceptedKeyConfig{{Key: secret}},
		Community: &CommunityConfig{
			Admins: []trust.PublicKey{private.Public()}, CryptoPrefix: netip.MustParsePrefix("fd00:77::/48"), NodeKey: private, Grant: "a grant", AdminKey: private,
			Invited: []InvitedConfig{{Name: "a", PublicKey: private.Public()}}, Revoked: []RevokedConfig{{Revocation: "a revocation"}},
		},
		Locators:  []LocatorConfig{{Public: netip.MustParseAddr("192.0.2.1")}},
		Instances: []InstanceConfig{{}},
		Push:      &PushConfig{},
		Core:      &CoreConfig{},
		Pull:      &PullConfig{},
		Provider:  &ProviderConfig{},
		DDT:       &DDTConfig{Delegations: []DelegationConfig{{}}, Links: []LinkConfig{{Key: secret}}},
		Sites:     []decent.Site{{}},
	}
	for line := range strings.Lines(everything.String()) {
		if key, _, _ := strings.Cut(strings.TrimSpace(line), " = "); key != "" && !strings.Contains(reference, "`"+key+"`") {
			t.Errorf("%s is missing", key)
		}
	}
}

func TestEveryLinkInTheDocsLeadsToAFileAndAHeading(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	asAnchors := func(text string) string {
		return strings.ReplaceAll(regexp.MustCompile(`[^\w\n #-]`).ReplaceAllString(strings.ToLower(text), ""), " ", "-")
	}
	for _, page := range append(pages, "../README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(read(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" && !strings.Contains(asAnchors(read(t, target)), "#-"+link[2]+"\n") {
				t.Errorf("%s: %s leads to no heading", page, link[0])
			}
		}
	}
}

func TestEveryTestThatTheDocsCiteExists(t *testing.T) {
	var tests strings.Builder
	for _, pattern := range []string{"../*/*_test.go", "../*/*/*_test.go", "../*/*/*/*_test.go"} {
		files, _ := filepath.Glob(pattern)
		for _, file := range files {
			tests.WriteString(read(t, file))
		}
	}
	cited := regexp.MustCompile("`(Test\\w+)`").FindAllStringSubmatch(read(t, "../docs/conformance.md"), -1)
	for _, name := range cited {
		if !strings.Contains(tests.String(), "func "+name[1]+"(") {
			t.Errorf("there is no %s", name[1])
		}
	}
	if len(cited) == 0 {
		t.Error("none is cited")
	}
}
