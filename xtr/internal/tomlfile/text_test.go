package tomlfile

import (
	"bytes"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// Text that is accepted is clean, and is the same again from UTF-16.
func FuzzDecode(f *testing.F) {
	for _, text := range []string{"name = \"zürich 🏔\"\r\n", "\ufeffa\rb", "\xff\xfea\x00\x3c\xd8\xd4\xdf", "\x00a\x00b"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode(raw)
		if err != nil {
			return
		}
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || strings.HasPrefix(string(text), byteOrderMark) {
			t.Fatalf("%q is decoded as %q", raw, text)
		}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			saved, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().Bytes(text)
			if again, err := Decode(saved); err != nil || !bytes.Equal(again, text) {
				t.Fatalf("%q came back as %q, %v", text, again, err)
			}
		}
	})
}
