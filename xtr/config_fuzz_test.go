package xtr_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/lisp-decent/lisp-decent/xtr"
)

// A file is refused with its name and a line, or its settings print as a file that
// means the same. Secrets are left out, so that no input has another file read.
func FuzzConfiguration(f *testing.F) {
	f.Add(fullConfig)
	f.Add(keyLine + seeded(1) + "bootstrap = \"core\"\n[core]\ngroup = \"ff3e::1\"\n[[locator]]\naddress = \"192.0.2.1\"\n[[instance]]\nid = 7\ndevice = \"a\"\n")
	f.Add("overlay = \"10.0.0.0/8\"\n[provider]\nmap-servers = \"192.0.2.8\"\n[proxy]\nserve-pitr = true\n[tunnel]\nprobe-interval = \"1s\"\n")
	examples, _ := filepath.Glob("../docs/*/*.toml") // the pattern is well formed
	for _, example := range examples {
		if config, err := xtr.LoadConfigWithoutSecrets(example); err == nil {
			f.Add(config.String())
		}
	}
	file := filepath.Join(f.TempDir(), "decent.toml")
	located := regexp.MustCompile(`^` + regexp.QuoteMeta(file) + `:[1-9]\d*: `)
	f.Fuzz(func(t *testing.T, text string) {
		load := func(text string) (xtr.Config, error) {
			if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			return xtr.LoadConfigWithoutSecrets(file)
		}
		first, err := load(text)
		if err != nil {
			if !located.MatchString(err.Error()) {
				t.Fatalf("no line is named in %q", err)
			}
			return
		}
		if second, err := load(first.String()); err != nil || second.String() != first.String() {
			t.Fatalf("%s\ncame back as\n%s\n%v", first, second, err)
		}
	})
}
