package main

import (
	"debug/elf"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A scratchSystem is this machine's own, under an overlay that takes all changes.
type scratchSystem struct {
	*lab.Machine
	t *testing.T
}

func newScratchSystem(t *testing.T) scratchSystem {
	if err := lab.Check(); err != nil {
		need.Missing(t, "this test needs root, for namespaces and tunnel devices: %v", err)
	}
	l, err := lab.New()
	check(t, err)
	t.Cleanup(l.Close)
	h, err := l.AddHost("debian")
	check(t, err)
	lan, err := l.AddLAN(1500)
	check(t, err)
	check(t, lan.Attach(h, netip.MustParsePrefix("192.0.2.1/24")))
	m, err := h.NewMachine(`
		mount -t tmpfs none /run
		for dir in /etc /usr /var /lib; do
			[ ! -L $dir ] || continue
			mkdir -p /run/upper$dir /run/work$dir
			mount -t overlay -o lowerdir=$dir,upperdir=/run/upper$dir,workdir=/run/work$dir none $dir
		done
		rm -rf /etc/decent /var/lib/decent /etc/dpkg/dpkg.cfg.d
		device=$(stat -c '0x%t 0x%T' /dev/net/tun)
		mount -t tmpfs none /dev/net
		mknod -m 666 /dev/net/tun c $device`)
	if err != nil {
		need.Missing(t, "this test needs overlay mounts: %v", err)
	}
	return scratchSystem{m, t}
}

func (s scratchSystem) run(line string) string {
	s.t.Helper()
	output, err := s.Run(s.Shell("PATH=/usr/sbin:/usr/bin:/sbin:/bin; " + line))
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", line, err, output)
	}
	return output
}

func (s scratchSystem) want(line, pattern string) {
	s.t.Helper()
	if output := s.run(line); !regexp.MustCompile(pattern).MatchString(output) {
		s.t.Errorf("%s prints no %q:\n%s", line, pattern, output)
	}
}

// serve starts the node with the unit's commands, user and capabilities.
func (s scratchSystem) serve() *lab.Process {
	s.t.Helper()
	unit := s.run("cat /lib/systemd/system/decent.service")
	setting := func(key string) string {
		return regexp.MustCompile(`(?m)^` + key + `=\+?(.*)`).FindStringSubmatch(unit)[1]
	}
	caps := func(key string) string {
		return "-all," + strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(setting(key)))
	}
	s.run("mkdir -p /var/lib/decent; " + setting("ExecStartPre"))
	node, err := s.Start(s.Shell(fmt.Sprintf("exec setpriv --reuid %s --regid %s --clear-groups --no-new-privs --bounding-set %s --inh-caps %s --ambient-caps %[4]s %s",
		setting("User"), setting("Group"), caps("CapabilityBoundingSet"), caps("AmbientCapabilities"), setting("ExecStart"))))
	check(s.t, err)
	for start := time.Now(); !strings.Contains(node.Output(), "msg=up"); time.Sleep(10 * time.Millisecond) {
		if node.Exited() || time.Since(start) > 30*time.Second {
			s.t.Fatalf("the node did not start:\n%s", node.Output())
		}
	}
	return node
}

func TestThePackageInstallsRunsUnprivilegedAndKeepsAllThroughAnUpgrade(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds the package twice")
	}
	for _, name := range []string{"dpkg", "dpkg-deb", "man", "nsenter", "setpriv", "systemd-analyze"} {
		need.Program(t, name)
	}
	s, out, native := newScratchSystem(t), t.TempDir(), targetsNamed([]string{"linux-" + runtime.GOARCH})
	if len(native) == 0 || native[0].debianArch == "" {
		t.Skip("there is no package for this machine")
	}
	install := func(version string) string {
		check(t, (&release{source: "../..", out: out, version: version, progress: io.Discard}).build(native))
		return s.run(fmt.Sprintf("cd %s; sha256sum -c SHA256SUMS; dpkg --no-triggers -i decent_%s_*.deb", out, version))
	}

	if said := install("1.0"); !strings.Contains(said, "systemctl enable --now decent") {
		t.Errorf("installing does not say what comes next:\n%s", said)
	}
	binary, err := elf.Open(filepath.Join(out, "decent_1.0_"+native[0].name))
	check(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
	s.want("decent demo", "Every ping came back")
	s.want("systemd-analyze verify /lib/systemd/system/decent.service 2>&1 | grep decent || echo accepted", `^accepted\n$`)
	s.want("MANWIDTH=80 man --warnings decent", `(?s)^DECENT\(8\).*decent invite`)
	s.want("bash -n /usr/share/bash-completion/completions/decent; ls /usr/share/doc/decent/docs", "configuration.md")

	s.run("decent up --new --no-start --name first")
	node := s.serve()
	s.want("decent status --json", `"problems": \[\](?s:.*):53"`)
	s.want("decent ping first -n 1", "reply from first")
	s.want("stat -c '%U %a' /etc/decent/decent.toml /var/lib/decent/state.db", `^(decent 600\n){2}$`)
	check(t, node.Stop())

	const stored = "sha256sum /etc/decent/decent.toml /var/lib/decent/state.db"
	before := regexp.QuoteMeta(s.run(stored))
	install("1.1")
	s.want(stored, before)
	s.want("decent version", `version 1\.1 `)
	check(t, s.serve().Stop())
	s.want("dpkg --no-triggers --purge decent; ls /etc/decent", `(?s)is kept.*decent.toml`)
}
