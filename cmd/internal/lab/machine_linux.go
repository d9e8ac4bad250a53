package lab

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// A Machine is a host whose programs also have a name and mounts of their own.
type Machine struct {
	*Host
	holder *Process // keeps the namespaces
}

// NewMachine runs a shell script in new mount and UTS namespaces on the host. What it
// mounts is seen only by the machine's programs.
func (h *Host) NewMachine(script string) (*Machine, error) {
	const ready = "the machine is ready"
	cmd := exec.Command("sh", "-ec", fmt.Sprintf("%s\necho %s\nexec sleep infinity", script, ready))
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS} // Go also makes all mounts private
	holder, err := h.Start(cmd)
	for err == nil && !strings.Contains(holder.Output(), ready) {
		if time.Sleep(10 * time.Millisecond); holder.Exited() {
			err = errors.New(holder.Output())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("set up the machine %s: %w", h.Name, err)
	}
	return &Machine{h, holder}, nil
}

// Shell returns a command line for the host to start or run, inside the machine.
func (m *Machine) Shell(line string) *exec.Cmd {
	return exec.Command("nsenter", "--target", fmt.Sprint(m.holder.cmd.Process.Pid), "--mount", "--uts", "sh", "-ec", line)
}
