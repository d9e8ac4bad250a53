package tomlfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// This file undoes what editors, and copying from a page, do to text.

const byteOrderMark = "\ufeff"

// An encodingError is where a file stops being text that can be read without guessing.
type encodingError struct{ line int }

const notUTF8 = "is not UTF-8 text; save the file as UTF-8"

func (e encodingError) Error() string { return fmt.Sprintf("line %d %s", e.line, notUTF8) }

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns UTF-8 or UTF-16 text as UTF-8, with no byte-order mark and with
// plain line ends. It replaces nothing that is malformed, since that may be in a key.
func Decode(raw []byte) ([]byte, error) {
	if order := utf16Order(raw); order != nil {
		raw = fromUTF16(raw, order)
	}
	text := lineEnds.Replace(strings.TrimLeft(string(raw), byteOrderMark))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return nil, encodingError{i + 1}
		}
	}
	return []byte(text), nil
}

// utf16Order goes by the mark, or else by the zero in an ASCII first character.
func utf16Order(raw []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(raw) >= 4 && order.Uint16(raw) < utf8.RuneSelf && order.Uint16(raw[2:]) < utf8.RuneSelf || len(raw) >= 2 && order.Uint16(raw) == 0xfeff {
			return order
		}
	}
	return nil
}

// fromUTF16 ends its result with a NUL where the text is malformed.
func fromUTF16(raw []byte, order binary.ByteOrder) []byte {
	var text bytes.Buffer
	for ; len(raw) >= 2; raw = raw[2:] {
		r := rune(order.Uint16(raw))
		if utf16.IsSurrogate(r) {
			if len(raw) < 4 {
				break
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(raw[2:]))); r == unicode.ReplacementChar {
				break
			}
			raw = raw[2:]
		}
		text.WriteRune(r)
	}
	if len(raw) > 0 {
		text.WriteByte(0)
	}
	return text.Bytes()
}

func isInvisible(r rune) bool { return unicode.Is(unicode.Cf, r) }

func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || isInvisible(r) })
}

// lookalike says what in a piece of text looks like TOML and is not, or returns "".
func lookalike(text string) string {
	switch r, _ := utf8.DecodeRuneInString(text); {
	case r < utf8.RuneSelf:
		return ""
	case unicode.IsSpace(r):
		return fmt.Sprintf("this line has a special space, %U; type an ordinary one in its place", r)
	case isInvisible(r):
		return fmt.Sprintf("this line has an invisible character, %U; type the line again", r)
	case unicode.Is(unicode.Quotation_Mark, r):
		return fmt.Sprintf(`this line has the curly quote %c; write straight double quotes, "`, r)
	default:
		return ""
	}
}
