package lab

import (
	"fmt"
	"os"
	"strings"
)

// PeakResident returns the most bytes that the running process has had in memory.
func (p *Process) PeakResident() (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	if _, err := fmt.Sscanf(rest, "%d kB", &kib); err != nil {
		return 0, fmt.Errorf("read the peak memory of %s: %w", p.cmd.Path, err)
	}
	return kib << 10, nil
}

// Arguments returns the command line as any user of the host can see it.
func (p *Process) Arguments() (string, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.cmd.Process.Pid))
	return strings.ReplaceAll(string(text), "\x00", " "), err
}
