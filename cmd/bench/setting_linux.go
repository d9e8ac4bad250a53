package main

import (
	"debug/buildinfo"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
)

// printSetting says what is measured, and on what.
func (b *bench) printSetting() {
	line := func(name, value string) { fmt.Fprintf(b.out, "%-13s %s\n", name, value) }
	line("machine", fmt.Sprintf("%d cores, %s", runtime.NumCPU(), processorName()))
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // only a label
	line("kernel", "Linux "+firstLine(string(release)))
	if info, err := buildinfo.ReadFile(b.program); err == nil {
		line("decent", info.Main.Version+", "+info.GoVersion)
	} else {
		line("decent", b.program)
	}
	for _, program := range []string{iperfProgram, wireguardProgram, nebulaProgram, nebulaCertProgram} {
		output, err := exec.CommandContext(b.ctx, program, "--version").Output()
		switch {
		case errors.Is(err, exec.ErrNotFound):
			line(program, "MISSING: it is not on the PATH, so what needs it is left out")
		case err != nil:
			line(program, "does not tell its version: "+err.Error())
		default:
			line(program, firstLine(string(output)))
		}
	}
	line("turns", fmt.Sprintf("%d each, of %d s", b.rounds, b.seconds))
	if b.profiles != "" {
		b.note("the nodes are being profiled, which costs speed and memory")
	}
}

func processorName() string {
	info, _ := os.ReadFile("/proc/cpuinfo") // only a label
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			return strings.TrimSpace(value)
		}
	}
	return runtime.GOARCH
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
	return line
}
