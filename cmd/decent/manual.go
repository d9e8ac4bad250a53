package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Cobra's generator would add a Markdown and a YAML library to the binary, and makes
// a page for each command. This writes one page.

const manualHead = `.TH DECENT 8 "" "decent %s" "System Manager's Manual"
.SH NAME
decent \- %s
.SH SYNOPSIS
.B decent
.I command
.RI [ flags ]
.SH DESCRIPTION
Each node is a LISP tunnel router, and also a part of the mapping system through which
the nodes find each other. They talk on UDP ports 4341 and 4342.
.PP
To join a network with a token from its admin, and run as a service:
.PP
.EX
  sudo decent up \-\-join TOKEN \-\-no\-start
  sudo systemctl enable \-\-now decent
.EE
.PP
To make a new network, write \fB\-\-new\fR in place of \fB\-\-join\fR TOKEN.
.SH OPTIONS
`

const manualTail = `.SH FILES
.TP
.I /etc/decent/decent.toml
The configuration. It holds the node's keys.
.TP
.I /var/lib/decent
The saved state, and the socket through which commands reach the node.
.TP
.I /usr/share/doc/decent
The whole manual, with every key of the configuration.
.SH EXIT STATUS
0 on success, and 1 otherwise.
.SH SEE ALSO
.BR systemctl (1),
.BR journalctl (1),
RFC 9962
`

func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the man page",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var page strings.Builder
			root := cmd.Root()
			fmt.Fprintf(&page, manualHead, roff(thisVersion().Version), roff(root.Short))
			describeFlags(&page, root.PersistentFlags())
			page.WriteString(".SH COMMANDS\n")
			describeCommands(&page, root)
			_, err := fmt.Fprint(cmd.OutOrStdout(), page.String(), manualTail)
			return err
		},
	}
}

func describeCommands(page io.Writer, root *cobra.Command) {
	for _, cmd := range root.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		text := cmd.Long
		if cmd.HasSubCommands() { // its own text would send the reader to their help
			text = cmd.Short + ":"
			for _, sub := range cmd.Commands() {
				text += " " + sub.Name()
			}
		}
		fmt.Fprintf(page, ".SS %s\n%s\n", roff(cmd.UseLine()), roff(cmp.Or(text, cmd.Short+".")))
		describeFlags(page, cmd.LocalFlags())
		if cmd.Example != "" {
			fmt.Fprintf(page, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
		}
	}
}

func describeFlags(page io.Writer, flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden {
			return
		}
		names := "--" + flag.Name
		if flag.Shorthand != "" {
			names = "-" + flag.Shorthand + ", " + names
		}
		value, usage := pflag.UnquoteUsage(flag)
		if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, flag.DefValue) {
			usage += " (default: " + flag.DefValue + ")"
		}
		fmt.Fprintf(page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
	})
}

// roff keeps text from being read as requests.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "'", `\(aq`, "\n.", "\n\\&.").Replace("\n" + text)
	return text[1:]
}
