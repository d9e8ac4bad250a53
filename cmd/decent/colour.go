package main

import (
	"io"
	"os"

	"golang.org/x/term"
)

// A colour is a terminal's code for one. All have the same length.
type colour string

const (
	normal colour = "00"
	bold   colour = "01"
	faint  colour = "02"
	red    colour = "31"
	green  colour = "32"
	yellow colour = "33"
)

// The zero palette has no colours.
type palette struct{ coloured bool }

func paletteFor(out io.Writer) palette {
	file, isFile := out.(*os.File)
	return palette{isFile && term.IsTerminal(int(file.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

func (p palette) paint(c colour, text string) string {
	if !p.coloured {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}
