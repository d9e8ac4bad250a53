package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/xtr"
)

func newUpCommand(file *string) *cobra.Command {
	var verbose bool
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run the node in the foreground, until SIGINT or SIGTERM",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := xtr.LoadConfig(*file)
			if err != nil {
				return err
			}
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
			<-cmd.Context().Done()
			defer log.Info("stopped")
			return node.Close()
		},
	}
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "also log each dropped control message")
	return cmd
}
