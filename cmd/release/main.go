// Command release builds decent's static binaries and Debian packages. Run it at the
// top of a clone:
//
//	go run ./cmd/release [--version V] [--out FOLDER] [TARGET]...
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

func main() {
	r := release{source: ".", progress: os.Stdout}
	cmd := &cobra.Command{
		Use:          "release [TARGET]...",
		Short:        "Build binaries and packages, for all targets or for those named",
		ValidArgs:    targetNames(),
		Args:         cobra.OnlyValidArgs,
		Example:      fmt.Sprintf("  go run ./cmd/release linux-arm64\n\nTargets: %v", targetNames()),
		SilenceUsage: true,
		RunE:         func(_ *cobra.Command, args []string) error { return r.build(targetsNamed(args)) },
	}
	cmd.Flags().StringVar(&r.version, "version", "", "the `version` (default: the commit's tag, or else its time and hash)")
	cmd.Flags().StringVar(&r.out, "out", "dist", "the `folder` to write to")
	if cmd.Execute() != nil {
		os.Exit(1)
	}
}
