package main

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by the linker, in a release.
var version string

type versionInfo struct {
	Version string `json:"version"`
	Go      string `json:"go"`
	OS      string `json:"os"`
	Arch    string `json:"arch"`
}

func thisVersion() versionInfo {
	v := versionInfo{version, runtime.Version(), runtime.GOOS, runtime.GOARCH}
	if v.Version == "" {
		v.Version = "devel"
		if build, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(build.Main.Version, "v") {
			v.Version = build.Main.Version[1:]
		}
	}
	return v
}

func (v versionInfo) String() string {
	return fmt.Sprintf("%s (%s, %s/%s)", v.Version, v.Go, v.OS, v.Arch)
}

// addVersion gives the root both the command and the flag.
func addVersion(root *cobra.Command) {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return show(cmd, *asJSON, thisVersion(), func(out io.Writer, v versionInfo) { fmt.Fprintln(out, "decent version", v) })
	}
	root.AddCommand(cmd)
	root.Version = thisVersion().String()
	root.Flags().Bool("version", false, "print the version") // cobra's own would take -v, which "up" has
}
