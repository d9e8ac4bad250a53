// Command decent runs a LISP-Decent node, and asks it questions.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// errReported ends a command with status 1, when it has said why itself.
var errReported = errors.New("failed")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // so that a second signal kills
	err := newRootCommand().ExecuteContext(ctx)
	if err == nil {
		return
	}
	if !errors.Is(err, errReported) {
		for line := range strings.Lines(err.Error()) {
			if line = strings.TrimSpace(line); line != "" {
				fmt.Fprintln(os.Stderr, "decent:", plain(line))
			}
		}
	}
	os.Exit(1)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "decent",
		Short:         "An overlay network whose nodes are their own mapping system (RFC 9962)",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %q", err, cmd.CommandPath()+" --help")
	})
	file := root.PersistentFlags().StringP("config", "c", "/etc/decent/decent.toml", "the configuration `file`")
	root.AddCommand(
		newUpCommand(file), newInviteCommand(file), newRevokeCommand(file), newCheckCommand(file), newStatusCommand(file), newPingCommand(file),
		newLookupCommand(file),
		newIndexCommand(file), newZoneCommand(file), newDDTKeyCommand(), newDemoCommand(), newManualCommand(),
	)
	addVersion(root)
	return root
}
