package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/collector"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	// profilesVariable names the folder for a node's profiles.
	profilesVariable = "DECENT_BENCH_PROFILES"
	// counterSocket, in the state directory, tells each caller the count of allocations.
	counterSocket = "allocations.sock"
)

// newNodeCommand is `decent up` for a node that can be seen from inside.
func newNodeCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use: "up", Hidden: true, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := xtr.LoadConfig(file)
			if err != nil {
				return err
			}
			counter, err := net.Listen("unix", filepath.Join(config.StateDir, counterSocket))
			if err != nil {
				return err
			}
			defer counter.Close()
			go serveAllocations(counter)
			collector.Tune()
			node, err := xtr.Start(config, xtr.Options{Log: slog.Default()})
			if err != nil {
				return err
			}
			if dir := os.Getenv(profilesVariable); dir != "" {
				err = profileUntilDone(cmd.Context(), filepath.Join(dir, fmt.Sprintf("%v-%d", config.RLOCs[0], os.Getpid())))
			} else {
				<-cmd.Context().Done()
			}
			return errors.Join(err, node.Close())
		},
	}
	cmd.Flags().StringVarP(&file, "config", "c", "", "the configuration `file`")
	return cmd
}

// serveAllocations uses ReadMemStats since that is exact. The runtime's metrics
// lag by what each thread has cached.
func serveAllocations(listener net.Listener) {
	var stats runtime.MemStats
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		runtime.ReadMemStats(&stats)
		_ = binary.Write(conn, binary.BigEndian, stats.Mallocs) // the caller notices
		conn.Close()
	}
}

func readAllocations(stateDir string) (count uint64, err error) {
	conn, err := net.Dial("unix", filepath.Join(stateDir, counterSocket))
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	if err = conn.SetDeadline(time.Now().Add(patience)); err == nil {
		err = binary.Read(conn, binary.BigEndian, &count)
	}
	return count, err
}

func profileUntilDone(ctx context.Context, stem string) error {
	cpu, err := os.Create(stem + ".cpu")
	if err != nil {
		return err
	}
	if err := pprof.StartCPUProfile(cpu); err != nil {
		return errors.Join(err, cpu.Close())
	}
	<-ctx.Done()
	pprof.StopCPUProfile()
	allocs, err := os.Create(stem + ".allocs")
	if err == nil {
		runtime.GC() // the profile is as of the last collection
		err = errors.Join(pprof.Lookup("allocs").WriteTo(allocs, 0), allocs.Close())
	}
	return errors.Join(err, cpu.Close())
}
