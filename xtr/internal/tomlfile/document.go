// Package tomlfile reads a TOML file key by key, so that every complaint can name
// the file, the line and the key, and all of them are reported at once.
package tomlfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// A Document is a parsed file, and what has been found wrong with it.
type Document struct {
	name       string
	lines      map[string]int // of each key and list element, by path
	tables     []*Table
	complaints []complaint
}

type complaint struct {
	line       int
	path, text string
}

// Parse reads a file's bytes, and returns its top-level table.
func Parse(name string, raw []byte) (*Document, *Table, error) {
	text, err := Decode(raw)
	if bad, ok := errors.AsType[encodingError](err); ok {
		return nil, nil, fmt.Errorf("%s:%d: this line %s", name, bad.line, notUTF8)
	}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		return nil, nil, syntaxError(name, text, err)
	}
	d := &Document{name: name, lines: indexLines(text)}
	return d, d.newTable("", values), nil
}

// syntaxError never quotes the line, which may hold a key.
func syntaxError(name string, text []byte, err error) error {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	located, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", name, message)
	}
	line, column := located.Position()
	lines := strings.Split(string(text), "\n")
	wrong := lines[min(line, len(lines))-1]
	if cause := lookalike(wrong[min(column-1, len(wrong)):]); cause != "" {
		return fmt.Errorf("%s:%d: %s", name, line, cause)
	}
	key, value, isPair := strings.Cut(wrong, "=")
	if key = strings.TrimSpace(key); !isPair || strings.Contains(message, "already") {
		return fmt.Errorf(`%s:%d: %s; each line is a [section], or key = "value" with a key of its own`, name, line, message)
	}
	hint := `write text and addresses in straight double quotes, and a list as ["a", "b"]`
	if strings.Contains(value, `\`) {
		hint = `write text that has a backslash in single quotes`
	}
	return fmt.Errorf("%s:%d: %s: %s; %s", name, line, key, message, hint)
}

// Complain notes what is wrong with the key at a path such as "site[1].eids[0]".
// A key that is missing gets the line of its table.
func (d *Document) Complain(path, text string) {
	line := 0
	for around := path; around != "" && line == 0; around = around[:max(strings.LastIndexAny(around, ".["), 0)] {
		line = d.lines[around]
	}
	d.complaints = append(d.complaints, complaint{line, path, text})
}

// Err returns all complaints, a line each, with those about keys that nobody read.
func (d *Document) Err() error {
	for _, t := range d.tables {
		t.complainOfUnknown()
	}
	d.tables = nil
	slices.SortStableFunc(d.complaints, func(a, b complaint) int { return a.line - b.line })
	var errs []error
	for _, c := range d.complaints {
		errs = append(errs, fmt.Errorf("%s:%d: %s: %s", d.name, max(c.line, 1), KeyOf(c.path), c.text))
	}
	return errors.Join(errs...)
}

// KeyOf returns a path as people know it, without positions in lists.
func KeyOf(path string) string {
	var key strings.Builder
	for {
		before, rest, found := strings.Cut(path, "[")
		key.WriteString(before)
		position, after, closed := strings.Cut(rest, "]")
		if !found || !closed {
			return key.String()
		}
		if strings.HasSuffix(before, ".") { // an instance-ID in a key
			key.WriteString("[" + position + "]")
		}
		path = after
	}
}
