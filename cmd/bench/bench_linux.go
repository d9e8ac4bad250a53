package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

const (
	underlayMTU = 1500
	// patience bounds each wait for something that normally takes a moment.
	patience = 15 * time.Second
)

// A bench is one run: two hosts on one cable, and what the measures share.
type bench struct {
	options
	ctx            context.Context
	out            io.Writer
	self, dir, key string

	lab    *lab.Lab
	hosts  [2]*lab.Host
	cables [2]string // each host's interface
	plots  int
	field  *field
	undo   []func()
}

func run(ctx context.Context, out io.Writer, o options, chosen []measure) error {
	if err := lab.Check(); err != nil {
		return fmt.Errorf("network namespaces and /dev/net/tun are needed; run as root (%w)", err)
	}
	b := &bench{options: o, ctx: ctx, out: out, key: rand.Text()}
	defer b.close()
	if err := errors.Join(b.findProgram(), b.buildHosts()); err != nil {
		return err
	}
	b.printSetting()
	var total tally
	for _, m := range chosen {
		tables, err := m.run(b)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		for _, t := range tables {
			t.print(out, &total)
		}
		if err != nil {
			total.failures++
			fmt.Fprintf(out, "\n%s failed: %v\n", m.name, err)
		}
	}
	fmt.Fprintf(out, "\nTargets: %d met, %d missed, %d not judged.\n", total.verdicts[met], total.verdicts[missed], total.verdicts[notJudged])
	if total.failures > 0 {
		return errors.New("not everything could be measured")
	}
	return nil
}

func (b *bench) onClose(undo func()) { b.undo = append(b.undo, undo) }

func (b *bench) close() {
	for _, undo := range slices.Backward(b.undo) {
		undo()
	}
}

func (b *bench) note(format string, values ...any) {
	fmt.Fprintf(b.out, "\nNote: "+format+"\n", values...)
}

// findProgram settles which program the nodes are. This one is larger than decent,
// so it stands in only where a node must be seen from inside.
func (b *bench) findProgram() (err error) {
	if b.self, err = os.Executable(); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp("", "decent-bench-"); err != nil {
		return err
	}
	b.onClose(func() { _ = os.RemoveAll(b.dir) }) // nothing more can be done about it
	switch {
	case b.profiles != "":
		b.program = b.self
		return errors.Join(os.MkdirAll(b.profiles, 0o755), os.Setenv(profilesVariable, b.profiles))
	case b.program != "":
		b.program, err = exec.LookPath(b.program)
		return err
	}
	b.program = filepath.Join(b.dir, "decent")
	build := exec.CommandContext(b.ctx, "go", "build", "-o", b.program, "github.com/lisp-decent/lisp-decent/cmd/decent")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build decent: %w\n%srun this inside the module, or name a program with --decent", err, output)
	}
	return nil
}

func (b *bench) buildHosts() (err error) {
	if b.lab, err = lab.New(); err != nil {
		return err
	}
	b.onClose(b.lab.Close)
	for side, name := range []string{"a", "b"} {
		if b.hosts[side], err = b.lab.AddHost(name); err != nil {
			return err
		}
	}
	b.cables[near], b.cables[far], err = lab.Cable(b.hosts[near], b.hosts[far], underlayMTU)
	return err
}

func (b *bench) turnLength() time.Duration { return time.Duration(b.seconds) * time.Second }

func (b *bench) newTable(title, unit string) *table {
	return &table{title: title, unit: unit, rounds: b.rounds}
}

// takeTurns runs each turn once a round. Another goes first each time, so that
// a drift in the machine's speed favours none.
func (b *bench) takeTurns(turns ...func()) {
	for round := range b.rounds {
		for i := range turns {
			if b.ctx.Err() == nil {
				turns[(round+i)%len(turns)]()
			}
		}
	}
}

// retry calls attempt until it succeeds, or patience runs out.
func (b *bench) retry(attempt func() error) error {
	for end := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if err := attempt(); err == nil || b.ctx.Err() != nil || time.Now().After(end) {
			return err
		}
	}
}

func (b *bench) awaitOutput(p *lab.Process, text string) error {
	return b.retry(func() error {
		if output := p.Output(); !strings.Contains(output, text) {
			return fmt.Errorf("a server printed %q, and not %q", output, text)
		}
		return nil
	})
}

func (b *bench) sleepUntil(t time.Time) {
	select {
	case <-time.After(time.Until(t)):
	case <-b.ctx.Done():
	}
}
