package main

import (
	"io"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
)

func TestTheDemoShowsTheMainJobAndNeedsNoOtherProgram(t *testing.T) {
	w := newNetwork(t)
	cmd, scratch, before := exec.Command("decent", "demo"), t.TempDir(), hostState(w.host(1))
	cmd.Env = []string{"TMPDIR=" + scratch}
	output, err := w.host(1).Run(cmd)
	if err != nil || hostState(w.host(1)) != before || len(must(os.ReadDir(scratch))) > 0 {
		t.Fatalf("it failed (%v), or left something behind:\n%s", err, output)
	}
	for pattern, want := range map[string]int{`-> index \d -> .* registered with`: 6, `server \S+ answers: RLOC 192.0.2.3`: 1, `is killed`: 1, `reply in`: 12} {
		if got := len(regexp.MustCompile(pattern).FindAllString(output, -1)); got != want {
			t.Errorf("%q stands %d times, want %d, in\n%s", pattern, got, want, output)
		}
	}
}

// withTunMode runs f in a mount namespace of its own, whose /dev/net/tun has this
// mode, since hosts differ in that.
func withTunMode(mode uint32, f func()) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with its namespace
		var tun unix.Stat_t
		for _, step := range []func() error{
			func() error { return unix.Stat("/dev/net/tun", &tun) },
			func() error { return unix.Unshare(unix.CLONE_NEWNS) },
			func() error { return unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "") },
			func() error { return unix.Mount("tmpfs", "/dev/net", "tmpfs", 0, "") },
			func() error { return unix.Mknod("/dev/net/tun", unix.S_IFCHR, int(tun.Rdev)) },
			func() error { return unix.Chmod("/dev/net/tun", mode) },
		} {
			if err := step(); err != nil {
				done <- err
				return
			}
		}
		f()
		close(done)
	}()
	return <-done
}

func TestWithoutRootTheDemoRunsOrSaysWhatToDo(t *testing.T) {
	newNetwork(t)
	v := newVisitor(t)
	for mode, want := range map[uint32]string{0o666: "Every ping came back", 0o600: "run it as root, or give this user"} {
		var output []byte
		var err error
		if setup := withTunMode(mode, func() { output, err = v.command("demo").CombinedOutput() }); setup != nil {
			need.Missing(t, "this test needs a mount namespace: %v", setup)
		}
		if strings.Contains(string(output), "make a user namespace") {
			need.Missing(t, "this test needs user namespaces: %s", output)
		}
		if !strings.Contains(string(output), want) || (err == nil) != (mode == 0o666) {
			t.Errorf("with mode %o, got %v:\n%s", mode, err, output)
		}
	}
}

func TestTheDemoFailsIfAPingDoes(t *testing.T) {
	newNetwork(t)
	err := perform(t.Context(), io.Discard, func(s *stage) error {
		s.program = must(exec.LookPath("decent"))
		return s.pingAll(must(s.start(1, "")), actor{eid4: netip.MustParseAddr("10.77.0.2")})
	})
	if err == nil || !strings.Contains(err.Error(), "ping from a to 10.77.0.2") {
		t.Errorf("got %v", err)
	}
}
