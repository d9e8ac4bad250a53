package main

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
)

const (
	// freshSystem is what a distribution with systemd-resolved has in /etc, and no more.
	freshSystem = `
		mount -t tmpfs none /run; mount -t tmpfs none /var/lib; mount -t tmpfs none /etc
		mkdir -p /run/dbus /run/systemd
		printf 'root:x:0:0::/:/bin/sh\nsystemd-resolve:x:999:999::/:/bin/sh\n' >/etc/passwd
		printf 'root:x:0:\nsystemd-resolve:x:999:\n' >/etc/group
		echo 'hosts: files dns' >/etc/nsswitch.conf
		echo 'nameserver 127.0.0.53' >/etc/resolv.conf
		echo 0123456789abcdef0123456789abcdef >/etc/machine-id
		cat >/etc/bus.conf <<-END
			<busconfig><type>system</type><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
			<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>
		END
	`
	resolvedVariable = "DECENT_RESOLVED"
)

// A desktop is a host with its own name, /etc, D-Bus and systemd-resolved.
type desktop struct {
	*lab.Machine
	t *testing.T
}

func (w *network) desktop(n int, name string) desktop {
	resolved := cmp.Or(os.Getenv(resolvedVariable), "/lib/systemd/systemd-resolved")
	if _, err := os.Stat(resolved); err != nil {
		need.Missing(w.t, "this test needs systemd-resolved, installed or at $%s", resolvedVariable)
	}
	need.Program(w.t, "nsenter")
	d := desktop{must(w.host(n).NewMachine("hostname " + name + freshSystem)), w.t}
	must(d.Start(d.Shell("exec " + need.Program(w.t, "dbus-daemon") + " --nofork --config-file /etc/bus.conf")))
	d.until("test -S /run/dbus/system_bus_socket", "")
	must(d.Start(d.Shell("exec " + resolved)))
	d.until("test -e /run/systemd/resolve/stub-resolv.conf", "")
	return d
}

// until repeats a command until it succeeds, and prints something.
func (d desktop) until(line, wanted string) {
	d.t.Helper()
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		output, err := d.Run(d.Shell(line))
		if err == nil && strings.Contains(output, wanted) {
			return
		}
		if time.Since(start) > patience {
			d.t.Fatalf("%s: %v, and no %q in:\n%s", line, err, wanted, output)
		}
	}
}

func TestTheStepsOfTheREADMEEndInAPingByName(t *testing.T) {
	w, desktops := newNetwork(t), map[string]desktop{}
	need.Program(t, "ping")
	path := "PATH=" + filepath.Dir(must(exec.LookPath("decent"))) + ":/usr/bin:/bin; "
	_, steps, _ := strings.Cut(string(must(os.ReadFile("../../README.md"))), "## Make a network")
	steps, _, _ = strings.Cut(steps, "\n## ")
	var token, printed string
	for _, step := range regexp.MustCompile(`(?m)^(\w+)\$ +(?:sudo )?(.*)`).FindAllStringSubmatch(steps, -1) {
		name, line := step[1], strings.ReplaceAll(step[2], "TOKEN", token)
		if _, met := desktops[name]; !met {
			desktops[name] = w.desktop(len(desktops)+1, name)
		}
		d := desktops[name]
		if strings.HasPrefix(line, "decent up") { // it stays in the foreground; the user takes a moment
			must(d.Start(d.Shell(path + "exec " + line)))
			d.until(path+"decent status --json", `"resolved": true`)
			d.until(path+"decent status --json", fmt.Sprintf(`"node_count": %d`, len(desktops)))
			continue
		}
		output, err := d.Run(d.Shell(path + line))
		if err != nil {
			t.Fatalf("%s: %v\n%s", step[0], err, output)
		}
		if printed += output; strings.HasPrefix(line, "decent invite") {
			token = regexp.MustCompile(`(?m)^[a-z0-9]{100,}$`).FindString(output)
		}
	}
	// The name in the reply is from a PTR look-up.
	if len(desktops) != 3 || !strings.Contains(printed, "bytes from laptop.decent.internal (") || !regexp.MustCompile(`(?m)^laptop .* direct to `).MatchString(printed) {
		t.Errorf("on %d machines, the steps print\n%s", len(desktops), printed)
	}
	for _, d := range desktops {
		d.until("cat /etc/resolv.conf | tr '\\n' .", "nameserver 127.0.0.53.")
	}
}
