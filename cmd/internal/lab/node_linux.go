package lab

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/lisp-decent/lisp-decent/xtr"
)

// A Node is a `decent up` process on a host.
type Node struct {
	*Host
	*Process
	xtr.Client
	// File is its configuration file.
	File    string
	program string
}

// NewNode writes a configuration for a node on the host, in a folder of its own
// under dir. The name and the state-dir are added to it.
func (h *Host) NewNode(program, dir, config string) (*Node, error) {
	dir, err := os.MkdirTemp(dir, h.Name+"-")
	if err != nil {
		return nil, err
	}
	n := &Node{Host: h, Client: xtr.Client{StateDir: dir}, File: filepath.Join(dir, "decent.toml"), program: program}
	return n, n.Configure(config)
}

// Configure replaces the node's configuration file.
func (n *Node) Configure(config string) error {
	return os.WriteFile(n.File, fmt.Appendf(nil, "name = %q\nstate-dir = %q\n%s\n", n.Name, n.StateDir, config), 0o600)
}

// Command returns a decent command that has the node's configuration.
func (n *Node) Command(args ...string) *exec.Cmd {
	return exec.Command(n.program, append(args, "-c", n.File)...)
}

// Up starts the node, and returns when it answers on its admin socket.
func (n *Node) Up(ctx context.Context) (err error) {
	if n.Process, err = n.Start(n.Command("up")); err != nil {
		return err
	}
	return n.Await(ctx, "start", func(xtr.Status) bool { return true })
}

// Await returns when the node's status is as wanted, or fails when ctx ends.
func (n *Node) Await(ctx context.Context, what string, wanted func(xtr.Status) bool) error {
	for {
		status, err := n.Status(ctx)
		if err == nil && wanted(status) {
			return nil
		}
		if n.Exited() || ctx.Err() != nil {
			return fmt.Errorf("node %s did not %s; it printed:\n%s", n.Name, what, n.Output())
		}
		time.Sleep(10 * time.Millisecond)
	}
}
