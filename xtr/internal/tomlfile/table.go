package tomlfile

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// A Table is one section. Each reader leaves its target alone if the key is
// missing, and complains to the document if the value is wrong.
type Table struct {
	doc    *Document
	path   string
	values map[string]any
	known  []string
}

func (d *Document) newTable(path string, values map[string]any) *Table {
	t := &Table{doc: d, path: path, values: values}
	d.tables = append(d.tables, t)
	return t
}

func (t *Table) get(key string) (any, bool) {
	t.known = append(t.known, key)
	value, found := t.values[key]
	return value, found
}

// Has reports whether the key is present.
func (t *Table) Has(key string) bool {
	_, found := t.values[key]
	return found
}

// Keys returns the keys that are present, in order.
func (t *Table) Keys() []string { return slices.Sorted(maps.Keys(t.values)) }

// Complain notes what is wrong with one of this table's keys.
func (t *Table) Complain(key, text string) { t.doc.Complain(join(t.path, key), text) }

func scalar[T any](t *Table, key, want string) (value T, ok bool) {
	raw, found := t.get(key)
	if value, ok = raw.(T); found && !ok {
		t.Complain(key, "write "+want)
	}
	return value, ok
}

// Exact reads text as it stands, with any spaces around it.
func (t *Table) Exact(key string, into *string) {
	if value, ok := scalar[string](t, key, "one text, in double quotes"); ok {
		if *into = value; trim(value) != strings.TrimSpace(value) {
			t.Complain(key, "it starts or ends with an invisible character; type it again")
		}
	}
}

// String reads text.
func (t *Table) String(key string, into *string) {
	if text, ok := scalar[string](t, key, "one text, in double quotes"); ok {
		*into, _ = t.tidy(key, text, "")
	}
}

// tidy trims a text, and complains of what an escape has put in by mistake.
func (t *Table) tidy(key, text, allowed string) (tidied string, ok bool) {
	if text = trim(text); strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !strings.ContainsRune(allowed, r) }) {
		t.Complain(key, "it has a tab, a line break or another control character; remove that, and write text that has a backslash in single quotes")
		return "", false
	}
	return text, true
}

// Int reads a whole number.
func (t *Table) Int(key string, into *int) {
	const largest = 1<<31 - 1
	if value, ok := scalar[int64](t, key, "a whole number, without quotes"); ok {
		*into = int(min(max(value, -largest), largest))
	}
}

// Bool reads true or false.
func (t *Table) Bool(key string, into *bool) {
	if value, ok := scalar[bool](t, key, "true or false, without quotes"); ok {
		*into = value
	}
}

// Value reads text and parses it.
func Value[T any](t *Table, key string, into *T, parse func(string) (T, error)) {
	text, isText := scalar[string](t, key, "one value, in double quotes")
	if text, ok := t.tidy(key, text, ""); ok && isText {
		if value, err := parse(text); err != nil {
			t.Complain(key, err.Error())
		} else {
			*into = value
		}
	}
}

// List reads a list of texts, or a single one, and parses each.
func List[T any](t *Table, key string, into *[]T, parse func(string) (T, error)) {
	for i, element := range t.elements(key) {
		text, ok := element.(string)
		if !ok {
			t.Complain(Element(key, i), `write a list of values in double quotes, as in ["a", "b"]`)
			continue
		}
		if text, ok = t.tidy(Element(key, i), text, "\t\n"); !ok { // an element may have several words
			continue
		}
		if value, err := parse(text); err == nil {
			*into = append(*into, value)
		} else if list := asList(text, parse); list != "" {
			t.Complain(Element(key, i), "this is one text with several values in it; write "+list)
		} else {
			t.Complain(Element(key, i), err.Error())
		}
	}
}

// asList returns the list that a text seems to stand for, or "".
func asList[T any](text string, parse func(string) (T, error)) string {
	words := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ';' || unicode.IsSpace(r) })
	for i, word := range words {
		if _, err := parse(word); err != nil {
			return ""
		}
		words[i] = strconv.Quote(word)
	}
	if len(words) < 2 {
		return ""
	}
	return "[" + strings.Join(words, ", ") + "]"
}

func (t *Table) elements(key string) []any {
	raw, found := t.get(key)
	if list, isList := raw.([]any); isList || !found {
		return list
	}
	return []any{raw}
}

// Section returns a table within this one. One that is missing is empty, so that
// its keys are known all the same when one of them turns up elsewhere.
func (t *Table) Section(key string) *Table {
	path := join(t.path, key)
	values, _ := scalar[map[string]any](t, key, "a section, ["+KeyOf(path)+"], with single brackets")
	return t.doc.newTable(path, values)
}

// Tables returns the sections of a list of them.
func (t *Table) Tables(key string) []*Table {
	var tables []*Table
	for i, element := range t.elements(key) {
		path := join(t.path, key)
		if values, ok := element.(map[string]any); ok {
			tables = append(tables, t.doc.newTable(Element(path, i), values))
		} else {
			t.Complain(key, "write a section, [["+KeyOf(path)+"]], for each")
		}
	}
	return tables
}

func (t *Table) complainOfUnknown() {
	for _, key := range t.Keys() {
		if !slices.Contains(t.known, key) {
			t.Complain(key, "unknown key; "+t.suggest(key))
		}
	}
}

func (t *Table) suggest(key string) string {
	distance := func(known string) int { return levenshtein.ComputeDistance(strings.ToLower(key), known) }
	nearest := slices.MinFunc(t.known, func(a, b string) int { return distance(a) - distance(b) })
	for _, other := range t.doc.tables {
		switch {
		case !slices.Contains(other.known, key) || distance(nearest) < 2:
		case other.path == "":
			return "it belongs at the top of the file, before the first [section]"
		default:
			return fmt.Sprintf("it belongs in [%s]", KeyOf(other.path))
		}
	}
	return fmt.Sprintf("did you mean %q?", nearest)
}
