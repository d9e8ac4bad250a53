package xtr

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// LoadConfig reads and validates a configuration file. The error has a line for
// each mistake, with the file, the line, the key and what to write instead.
func LoadConfig(path string) (Config, error) { return load(path, false) }

// LoadConfigWithoutSecrets is [LoadConfig] for a program that only talks to a node
// or computes from its settings. It neither reads nor requires keys.
func LoadConfigWithoutSecrets(path string) (Config, error) { return load(path, true) }

func load(path string, skipSecrets bool) (Config, error) {
	raw, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return Config{}, fmt.Errorf("the configuration %w: %s", os.ErrNotExist, path)
	}
	if err != nil {
		return Config{}, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return Config{}, err
	}
	doc, top, err := tomlfile.Parse(path, raw)
	if err != nil {
		return Config{}, err
	}
	c := Config{LookupRate: defaultLookupRate}
	holdsSecret := func(key, file string) {
		if info, err := os.Stat(cmp.Or(file, path)); err == nil && info.Mode()&0o077 != 0 && runtime.GOOS != "windows" && !slices.Contains(c.exposed, key) {
			c.exposed = append(c.exposed, key)
		}
	}
	source{top, dir, skipSecrets, holdsSecret}.readAll(c.settings())
	// A value that could not be read would make the checks that follow mislead.
	if err := doc.Err(); err != nil {
		return Config{}, err
	}
	c = c.withDefaults()
	validator{&c, doc.Complain}.validate(skipSecrets)
	return c, doc.Err()
}

// String returns the settings in effect in the form of a file, with secrets hidden.
func (c Config) String() string {
	var out strings.Builder
	c = c.withDefaults()
	printAll(&out, c.settings())
	return out.String()
}
