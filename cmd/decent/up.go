package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/collector"
	"github.com/lisp-decent/lisp-decent/cmd/internal/logs"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func newUpCommand(file *string) *cobra.Command {
	var noStart bool
	var s setup
	var openLog func() *slog.Logger
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Run the node in the foreground; with no configuration, make a network first",
		Long: "Run the node in the foreground, until SIGINT or SIGTERM. SIGHUP applies a changed configuration.\n" +
			"With no configuration, or with --new or --join, write one first.",
		Example: "  decent up\n  decent up --join TOKEN\n  decent up --join - < token.txt\n  decent up --join TOKEN --no-start && systemctl enable --now decent",
		RunE: func(cmd *cobra.Command, args []string) error {
			if noStart && !s.create && !cmd.Flags().Changed("join") {
				return errors.New("--no-start only writes a configuration, so it needs --new or --join")
			}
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
			if noStart {
				cmd.Print(howToStart(cmd, *file, config))
				return nil
			}
			if s.token != "" && s.token != "-" {
				hideArguments(append(args, s.token))
			}
			collector.Tune()
			log := openLog()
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
			notify(log, daemon.SdNotifyReady)
			err = serve(cmd.Context(), node, *file, reloads, log)
			notify(log, daemon.SdNotifyStopping)
			defer log.Info("stopped")
			return errors.Join(err, node.Close())
		},
	}
	cmd.SetOut(os.Stdout)
	cmd.Flags().BoolVar(&noStart, "no-start", false, "with --new or --join: only write the configuration, as for a service")
	openLog = addLogFlags(cmd)
	s.addFlags(cmd)
	return cmd
}

// serve returns when ctx ends, or when a reload has left the node stopped.
func serve(ctx context.Context, node *xtr.Node, file string, reloads <-chan os.Signal, log *slog.Logger) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watcher.Go(func() { logs.WatchProblems(ctx, log, node.Problems) })
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-reloads:
		}
		notify(log, daemon.SdNotifyReloading, daemon.SdNotifyMonotonicUsec())
		config, err := xtr.LoadConfig(file)
		if err == nil {
			err = node.Reload(config)
		}
		if errors.Is(err, xtr.ErrStopped) {
			return err
		}
		if err != nil {
			log.Error("the changed configuration is refused, and the old one stays", "error", err)
			notify(log, daemon.SdNotifyReady, "STATUS=The changed configuration is refused; the log says why.")
		} else {
			log.Info("reloaded")
			notify(log, daemon.SdNotifyReady, "STATUS=")
		}
	}
}
