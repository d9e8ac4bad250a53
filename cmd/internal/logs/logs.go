// Package logs makes a node's log: its format, and the lines about problems.
package logs

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"slices"
)

// A Format is how each line is written. It can be a flag's value.
type Format string

// The formats.
const (
	Text Format = "text"
	JSON Format = "json"
)

func (f *Format) String() string { return string(*f) }

// Type names the value in a command's help.
func (*Format) Type() string { return "format" }

// Set takes a format's name.
func (f *Format) Set(name string) error {
	if Format(name) != Text && Format(name) != JSON {
		return errors.New("write text or json")
	}
	*f = Format(name)
	return nil
}

// Options say what a log holds, and how.
type Options struct {
	Format  Format
	Verbose bool
	// Journal says that systemd's journal reads the lines. It notes the time itself,
	// and wants to be told each line's priority.
	Journal bool
}

// New returns a log that writes one line for each message.
func New(out io.Writer, o Options) *slog.Logger {
	options := new(slog.HandlerOptions)
	if o.Verbose {
		options.Level = slog.LevelDebug
	}
	if o.Journal {
		out, options.ReplaceAttr = prioritized{out}, withoutTime
	}
	if o.Format == JSON {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

func withoutTime(groups []string, attr slog.Attr) slog.Attr {
	if len(groups) == 0 && attr.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return attr
}

// prioritized puts the prefix of sd-daemon(3) before each line, which the journal takes off.
type prioritized struct{ out io.Writer }

// Write takes one whole line. Without a time, its first capital begins its level.
func (p prioritized) Write(line []byte) (int, error) {
	prefix := "<6>"
	if i := bytes.IndexAny(line, "DIWE"); i >= 0 {
		switch line[i] {
		case 'D':
			prefix = "<7>"
		case 'W':
			prefix = "<4>"
		case 'E':
			prefix = "<3>"
		}
	}
	n, err := p.out.Write(slices.Concat([]byte(prefix), line))
	return max(n-len(prefix), 0), err
}
