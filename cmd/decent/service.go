package main

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/coreos/go-systemd/v22/journal"
	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/logs"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// This file is what "up" does for the sake of a service manager.

// addLogFlags returns a function that opens the log, once the flags are parsed.
func addLogFlags(cmd *cobra.Command) func() *slog.Logger {
	options := logs.Options{Format: logs.Text}
	cmd.Flags().BoolVarP(&options.Verbose, "verbose", "v", false, "also log each dropped control message")
	cmd.Flags().Var(&options.Format, "log-format", "the `format` of the log: text or json")
	formats := cobra.FixedCompletions([]string{string(logs.Text), string(logs.JSON)}, cobra.ShellCompDirectiveNoFileComp)
	_ = cmd.RegisterFlagCompletionFunc("log-format", formats) // the flag is there
	return func() *slog.Logger {
		options.Journal, _ = journal.StderrIsJournalStream() // in doubt, lines have their time
		return logs.New(cmd.ErrOrStderr(), options)
	}
}

// notify tells systemd the node's state, if systemd started it.
func notify(log *slog.Logger, states ...string) {
	if _, err := daemon.SdNotify(false, strings.Join(states, "\n")); err != nil {
		log.Warn("the service manager cannot be reached", "error", err)
	}
}

// howToStart is for a user who has had a file written, and no node started.
func howToStart(cmd *cobra.Command, file string, config xtr.Config) string {
	ways := "  as a service:       sudo systemctl enable --now decent\n  in the foreground:  sudo decent up"
	if file != cmd.Flag("config").DefValue {
		ways = "  decent up -c " + file
	}
	return fmt.Sprintf("This node is %s, at %s.\nIts settings and keys are in %s; keep a copy somewhere safe.\n\nStart it:\n%s\n",
		plain(config.Name), addresses(config.EIDs), file, ways)
}
