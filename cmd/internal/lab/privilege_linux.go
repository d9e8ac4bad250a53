package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// Check returns why this process cannot build a lab with tunnel devices, or nil.
func Check() error {
	l, err := New()
	if err != nil {
		return err
	}
	defer l.Close()
	if _, err := l.AddLAN(1500); err != nil {
		return fmt.Errorf("make a bridge: %w", err)
	}
	tun, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		return err
	}
	return tun.Close()
}

const unsharedVariable = "DECENT_LAB_UNSHARED"

// Unshared returns a command that runs this program again, with the same arguments,
// in a user namespace of its own, where it has the privileges that a lab needs.
// It returns nil if this process is that second run.
func Unshared() *exec.Cmd {
	if os.Getenv(unsharedVariable) != "" {
		return nil
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Args[0], cmd.Env = os.Args[0], append(os.Environ(), unsharedVariable+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGTERM,
	}
	return cmd
}

// ExitCode returns the status with which a command ended, and whether it ran at all.
func ExitCode(err error) (code int, ran bool) {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode(), true
	}
	return 0, err == nil
}
