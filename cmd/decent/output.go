package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for scripts")
}

// show prints a result as JSON, or else as the text that render writes. Tabs in
// that text make columns.
func show[T any](cmd *cobra.Command, asJSON bool, result T, render func(io.Writer, T)) error {
	if asJSON {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(result)
	}
	columns := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	render(columns, result)
	return columns.Flush()
}

// join lists values with commas, or gives "-" for none.
func join[T any](values []T) string {
	if len(values) == 0 {
		return "-"
	}
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = fmt.Sprint(value)
	}
	return strings.Join(texts, ", ")
}

// plain keeps a name that a peer chose from steering the terminal.
func plain(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, text)
}

func oneEID(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("give one EID, as in: %s 10.77.0.1", cmd.CommandPath())
	}
	_, err := wire.ParseEID(args[0])
	return err
}
