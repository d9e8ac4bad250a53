package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/collector"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func newUpCommand(file *string) *cobra.Command {
	var verbose bool
	var s setup
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run the node in the foreground; with no configuration, make a network first",
		Long: "Run the node in the foreground, until SIGINT or SIGTERM. SIGHUP applies a changed configuration.\n" +
			"With no configuration, or with --new or --join, write one first.",
		Example: "  decent up\n  decent up --join TOKEN\n  decent up --join - < token.txt",
		RunE: func(cmd *cobra.Command, args []string) error {
			reloads := make(chan os.Signal, 1)
			signal.Notify(reloads, syscall.SIGHUP)
			defer signal.Stop(reloads)
			welcome, err := s.prepare(cmd, *file, args)
			if err != nil {
				return err
			}
			config, err := xtr.LoadConfig(*file)
			if err != nil {
				return err
			}
			if s.token != "" && s.token != "-" {
				hideArguments(append(args, s.token))
			}
			collector.Tune()
			options := &slog.HandlerOptions{}
			if verbose {
				options.Level = slog.LevelDebug
			}
			log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options))
			node, err := xtr.Start(config, xtr.Options{Log: log})
			if err != nil {
				return err
			}
			status := node.Status()
			log.Info("up", "name", status.Name, "system", status.System, "rlocs", status.RLOCs, "eids", status.EIDs)
			for _, advice := range config.Advice() {
				log.Warn(advice)
			}
			cmd.Print(welcome)
			serve(cmd.Context(), node, *file, reloads, log)
			defer log.Info("stopped")
			return node.Close()
		},
	}
	cmd.SetOut(os.Stdout)
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "also log each dropped control message")
	s.addFlags(cmd)
	return cmd
}

// serve returns when ctx ends.
func serve(ctx context.Context, node *xtr.Node, file string, reloads <-chan os.Signal, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-reloads:
		}
		config, err := xtr.LoadConfig(file)
		if err == nil {
			err = node.Reload(config)
		}
		if err != nil {
			log.Error("the changed configuration is refused, and the old one stays", "error", err)
		} else {
			log.Info("reloaded")
		}
	}
}
