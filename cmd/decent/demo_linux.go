package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	demoTime    = 14 * time.Second
	pingTimeout = 2 * time.Second
)

func runDemo(ctx context.Context, out io.Writer) error {
	if err := lab.Check(); err != nil {
		return runDemoUnshared(err)
	}
	ctx, cancel := context.WithTimeout(ctx, demoTime)
	defer cancel()
	for _, part := range []func(*stage) error{showPull, showPush} {
		if err := perform(ctx, out, part); err != nil {
			return err
		}
	}
	fmt.Fprintln(out, "Every ping came back. The namespaces are gone, and this host is as it was.")
	return nil
}

// runDemoUnshared tries again in a user namespace, which needs no root.
func runDemoUnshared(why error) error {
	if cmd := lab.Unshared(); cmd != nil {
		err := cmd.Run()
		if code, ran := lab.ExitCode(err); !ran {
			why = fmt.Errorf("make a user namespace: %w", err)
		} else if code != 0 {
			return errReported
		} else {
			return nil
		}
	}
	return fmt.Errorf("the demo needs network namespaces and /dev/net/tun (%w)\n"+
		"run it as root, or give this user both: /dev/net/tun with mode 0666, and user namespaces "+
		"(sysctl user.max_user_namespaces, kernel.unprivileged_userns_clone or kernel.apparmor_restrict_unprivileged_userns)\n"+
		"in a container, give it --cap-add NET_ADMIN --cap-add SYS_ADMIN --device /dev/net/tun", why)
}

// A stage is the LAN on which one part of the demo plays.
type stage struct {
	ctx          context.Context
	out          io.Writer
	lab          *lab.Lab
	lan          *lab.LAN
	program, dir string
	key          string
}

// An actor is a node, with the addresses that its place on the stage gives it.
type actor struct {
	*lab.Node
	rloc, eid4, eid6 netip.Addr
}

func perform(ctx context.Context, out io.Writer, part func(*stage) error) (err error) {
	s := &stage{ctx: ctx, out: out, key: rand.Text()}
	if s.program, err = os.Executable(); err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp("", "decent-demo-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.dir)) }()
	if s.lab, err = lab.New(); err != nil {
		return err
	}
	defer s.lab.Close()
	if s.lan, err = s.lab.AddLAN(1500); err != nil {
		return err
	}
	return part(s)
}

// start runs the nth node, counted from 1, with this section for its mapping system.
func (s *stage) start(n byte, system string) (a actor, err error) {
	a.rloc, a.eid4 = netip.AddrFrom4([4]byte{192, 0, 2, n}), netip.AddrFrom4([4]byte{10, 77, 0, n})
	a.eid6 = netip.AddrFrom16([16]byte{0xfd, 0, 0, 0x77, 15: n})
	host, err := s.lab.AddHost(string('a' + rune(n) - 1))
	if err == nil {
		err = s.lan.Attach(host, netip.PrefixFrom(a.rloc, 24))
	}
	if err != nil {
		return a, err
	}
	eids, overlay := fmt.Sprintf("%q, %q", a.eid4, a.eid6), `"10.77.0.0/16", "fd00:77::/64"`
	if _, err := os.Stat("/proc/net/if_inet6"); err != nil { // a kernel without IPv6
		a.eid6, eids, overlay = netip.Addr{}, fmt.Sprintf("%q", a.eid4), `"10.77.0.0/16"`
	}
	config := fmt.Sprintf("key = %q\nrlocs = [%q]\neids = [%s]\noverlay = [%s]\n%s", s.key, a.rloc, eids, overlay, system)
	if a.Node, err = host.NewNode(s.program, s.dir, config); err != nil {
		return a, err
	}
	return a, a.Up(s.ctx)
}

func (a actor) eids() []netip.Addr {
	if a.eid6.IsValid() {
		return []netip.Addr{a.eid4, a.eid6}
	}
	return []netip.Addr{a.eid4}
}

// pingAll has each node ping each later one once, in both families.
func (s *stage) pingAll(actors ...actor) error {
	for i, from := range actors {
		for _, to := range actors[i+1:] {
			for _, eid := range to.eids() {
				rtt, err := from.Ping(eid, pingTimeout)
				if err != nil {
					return err
				}
				fmt.Fprintf(s.out, "  %s pings %s at %-11v reply in %.1f ms\n", from.Name, to.Name, eid, rtt.Seconds()*1000)
			}
		}
	}
	for _, each := range actors {
		if err := each.Await(s.ctx, "encrypt", func(status xtr.Status) bool { return len(status.Sessions) == len(actors)-1 }); err != nil {
			return err
		}
	}
	status, err := actors[0].Status(s.ctx)
	if err == nil {
		fmt.Fprintf(s.out, "  all encrypted, with %s and keys that each pair has agreed on\n\n", status.Sessions[0].Cipher)
	}
	return err
}
