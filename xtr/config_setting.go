package xtr

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// A setting ties one key of the file to its field.
type setting struct {
	read  func(from source)
	print func(out *strings.Builder)
}

// A source is a table of the file being read.
type source struct {
	*tomlfile.Table
	dir         string // that relative paths start from
	skipSecrets bool
	// holdsSecret is told which key was read from which file; from the configuration, if none.
	holdsSecret func(key, file string)
}

func (s source) in(t *tomlfile.Table) source { return source{t, s.dir, s.skipSecrets, s.holdsSecret} }

func (s source) resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(s.dir, path)
}

func (s source) readAll(settings []setting) {
	for _, each := range settings {
		each.read(s)
	}
}

func printAll(out *strings.Builder, settings []setting) {
	for _, each := range settings {
		each.print(out)
	}
}

// pair makes a setting that prints as key = value, unless show gives nothing.
func pair(key string, read func(source), show func() string) setting {
	return setting{read, func(out *strings.Builder) {
		if shown := show(); shown != "" {
			fmt.Fprintf(out, "%s = %s\n", key, shown)
		}
	}}
}

func quoted(text string) string {
	if text == "" {
		return ""
	}
	return strconv.Quote(text)
}

func text(key string, field *string) setting {
	return pair(key, func(s source) { s.String(key, field) }, func() string { return quoted(*field) })
}

func path(key string, field *string) setting {
	return pair(key, func(s source) {
		s.String(key, field)
		*field = s.resolve(*field)
	}, func() string { return quoted(*field) })
}

// word is one of a few names, which Validate checks.
func word[T ~string](key string, field *T) setting {
	return value(key, field, func(name string) (T, error) { return T(strings.ToLower(name)), nil })
}

func number(key string, field *int) setting {
	return pair(key, func(s source) { s.Int(key, field) }, func() string { return strconv.Itoa(*field) })
}

// positive is a number whose 0 would otherwise be taken for "the default".
func positive(key string, field *int) setting {
	return pair(key, func(s source) {
		read := 1
		if s.Int(key, &read); read < 1 {
			s.Complain(key, "write a number of at least 1")
		} else if s.Has(key) {
			*field = read
		}
	}, func() string { return strconv.Itoa(*field) })
}

func boolean(key string, field *bool) setting {
	return pair(key, func(s source) { s.Bool(key, field) }, func() string { return strconv.FormatBool(*field) })
}

func onByDefault(key string, off *bool) setting {
	return pair(key, func(s source) {
		on := true
		s.Bool(key, &on)
		*off = !on
	}, func() string { return strconv.FormatBool(!*off) })
}

func value[T any](key string, field *T, parse func(string) (T, error)) setting {
	return pair(key, func(s source) { tomlfile.Value(s.Table, key, field, parse) }, func() string {
		if addr, isAddr := any(*field).(interface{ IsValid() bool }); isAddr && !addr.IsValid() {
			return ""
		}
		return quoted(fmt.Sprint(*field))
	})
}

func list[T any](key string, field *[]T, parse func(string) (T, error)) setting {
	return shownList(key, field, parse, func(element T) string { return fmt.Sprint(element) })
}

func shownList[T any](key string, field *[]T, parse func(string) (T, error), show func(T) string) setting {
	return pair(key, func(s source) { tomlfile.List(s.Table, key, field, parse) }, func() string {
		var elements []string
		for _, element := range *field {
			elements = append(elements, strconv.Quote(show(element)))
		}
		return "[" + strings.Join(elements, ", ") + "]"
	})
}

// listOfSeveral is a list whose elements may each hold several values, with spaces between.
func listOfSeveral[T any](key string, field *[][]T, parse func(string) (T, error)) setting {
	parseAll := func(text string) (all []T, err error) {
		words := strings.Fields(text)
		if len(words) == 0 {
			words = []string{""} // so that parse complains
		}
		for _, word := range words {
			element, err := parse(word)
			if err != nil {
				return nil, err
			}
			all = append(all, element)
		}
		return all, nil
	}
	return shownList(key, field, parseAll, func(all []T) string { return strings.Trim(fmt.Sprint(all), "[]") })
}

func pathList(key string, field *[]string) setting {
	printed := list(key, field, nil)
	printed.read = func(s source) {
		tomlfile.List(s.Table, key, field, func(path string) (string, error) { return s.resolve(path), nil })
	}
	return printed
}

func lookupLengths(key string, field *map[wire.EID]int) setting {
	return pair(key, func(s source) {
		ranges := s.Section(key)
		*field = map[wire.EID]int{}
		for _, name := range ranges.Keys() {
			var length int
			ranges.Int(name, &length)
			if within, err := wire.ParseEID(name); err != nil {
				ranges.Complain(name, err.Error())
			} else {
				(*field)[within] = length
			}
		}
	}, func() string {
		var pairs []string
		for _, within := range slices.SortedFunc(maps.Keys(*field), wire.EID.Compare) {
			pairs = append(pairs, fmt.Sprintf(" %q = %d", within, (*field)[within]))
		}
		return "{" + strings.Join(pairs, ",") + " }"
	})
}

// secret is the pair of keys "key" and "key-file".
func secret(field *trust.Key) setting {
	return namedSecret("key", field, func(text string) (trust.Key, error) { return trust.NewKey(text), nil })
}

// namedSecret is a key that holds a secret, and its twin that names a file with it.
func namedSecret[T interface{ IsZero() bool }](key string, field *T, parse func(string) (T, error)) setting {
	fileKey := key + "-file"
	return pair(key, func(s source) {
		var text, file string
		s.Exact(key, &text)
		s.String(fileKey, &file)
		from := key
		switch {
		case s.skipSecrets:
			return
		case s.Has(key) && s.Has(fileKey):
			s.Complain(fileKey, fmt.Sprintf("write either %s or %s, not both", key, fileKey))
			return
		case text != strings.TrimSpace(text):
			s.Complain(key, "it starts or ends with a space, which is easily lost on another node; remove that")
			return
		case file != "":
			text, from = readKeyFile(s, fileKey, s.resolve(file)), fileKey
		}
		if text != "" {
			s.holdsSecret(key, s.resolve(file))
		}
		if parsed, err := parse(text); err == nil {
			*field = parsed
		} else if text != "" {
			s.Complain(from, err.Error())
		}
	}, func() string {
		if (*field).IsZero() {
			return ""
		}
		return quoted(fmt.Sprint(*field))
	})
}

func readKeyFile(s source, key, path string) string {
	contents, err := os.ReadFile(path)
	if err == nil {
		contents, err = tomlfile.Decode(contents)
	}
	text := strings.TrimSpace(string(contents))
	if err != nil {
		s.Complain(key, fmt.Sprintf("%v; name a text file that holds the key and that this user may read", err))
	} else if text == "" || strings.Contains(text, "\n") {
		s.Complain(key, path+" must hold the key, alone on one line")
	}
	return text
}

func section[T any](key string, field *T, settings func(*T) []setting) setting {
	return setting{func(s source) {
		s.in(s.Section(key)).readAll(settings(field))
	}, func(out *strings.Builder) {
		fmt.Fprintf(out, "\n[%s]\n", key)
		printAll(out, settings(field))
	}}
}

func optionalSection[T any](key string, field **T, settings func(*T) []setting) setting {
	return setting{func(s source) {
		read := new(T)
		if section(key, read, settings).read(s); s.Has(key) {
			*field = read
		}
	}, func(out *strings.Builder) {
		if *field != nil {
			section(key, *field, settings).print(out)
		}
	}}
}

// sections is a list of tables. Within a section, its key is written in full.
func sections[T any](key string, field *[]T, defaults T, settings func(*T) []setting) setting {
	return setting{func(s source) {
		for _, t := range s.Tables(key[strings.LastIndex(key, ".")+1:]) {
			element := defaults
			s.in(t).readAll(settings(&element))
			*field = append(*field, element)
		}
	}, func(out *strings.Builder) {
		for i := range *field {
			section("["+key+"]", &(*field)[i], settings).print(out)
		}
	}}
}
