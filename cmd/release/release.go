package main

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A release is one run. The same commit and Go version give the same bytes.
type release struct {
	source, out string
	version     string
	progress    io.Writer

	committed time.Time
	scratch   string
	sums      bytes.Buffer
}

var validVersion = regexp.MustCompile(`^[0-9][0-9A-Za-z.+~]*$`)

func (r *release) build(targets []target) (err error) {
	if _, err := os.Stat(filepath.Join(r.source, "cmd", "decent")); err != nil {
		return errors.New("run this at the top of a clone of decent")
	}
	if _, err := exec.LookPath("dpkg-deb"); err != nil && slices.ContainsFunc(targets, func(t target) bool { return t.debianArch != "" }) {
		return errors.New("the packages need dpkg-deb; install dpkg, or name only targets that have none")
	}
	if r.readCommit(); !validVersion.MatchString(r.version) {
		return fmt.Errorf("%q is no version for a package; give one such as 1.2.0 with --version", r.version)
	}
	if r.out, err = filepath.Abs(r.out); err != nil {
		return err
	}
	if r.scratch, err = os.MkdirTemp("", "release"); err != nil {
		return err
	}
	defer os.RemoveAll(r.scratch)
	for _, t := range targets {
		if err := r.buildFor(t); err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
	}
	return os.WriteFile(filepath.Join(r.out, "SHA256SUMS"), r.sums.Bytes(), 0o644)
}

// readCommit leaves the version empty outside a clone, unless it was given.
func (r *release) readCommit() {
	r.committed = time.Now()
	if last, err := r.run(nil, "git", "log", "-1", "--format=%ct %h"); err == nil {
		seconds, hash, _ := strings.Cut(strings.TrimSpace(string(last)), " ")
		unix, _ := strconv.ParseInt(seconds, 10, 64) // git wrote it
		r.committed = time.Unix(unix, 0).UTC()
		tag, _ := r.run(nil, "git", "describe", "--tags", "--exact-match") // most commits have none
		r.version = cmp.Or(r.version, strings.TrimSpace(string(tag)), "0+"+r.committed.Format("20060102150405")+"."+hash)
	}
	// To dpkg, a tilde is what puts 1.0-rc1 before 1.0.
	r.version = strings.ReplaceAll(strings.TrimPrefix(r.version, "v"), "-", "~")
}

func (r *release) buildFor(t target) error {
	binary := filepath.Join(r.out, fmt.Sprintf("decent_%s_%s%s", r.version, t.name, t.extension))
	if err := r.compile(binary, t.env); err != nil {
		return err
	}
	if err := r.record(binary); err != nil || t.debianArch == "" {
		return err
	}
	deb := filepath.Join(r.out, fmt.Sprintf("decent_%s_%s.deb", r.version, t.debianArch))
	if err := r.pack(deb, binary, t.debianArch); err != nil {
		return err
	}
	return r.record(deb)
}

func (r *release) compile(binary string, env []string) error {
	_, err := r.run(append([]string{"CGO_ENABLED=0"}, env...),
		"go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w -X main.version="+r.version, "-o", binary, "./cmd/decent")
	return err
}

func (r *release) record(path string) error {
	content, err := os.ReadFile(path)
	if err == nil {
		fmt.Fprintf(&r.sums, "%x  %s\n", sha256.Sum256(content), filepath.Base(path))
		fmt.Fprintf(r.progress, "%5.1f MB  %s\n", float64(len(content))/1e6, path)
	}
	return err
}

// run returns the standard output of a program that it runs in the source folder.
func (r *release) run(env []string, program string, args ...string) ([]byte, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = r.source, append(os.Environ(), env...)
	output, err := cmd.Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		err = fmt.Errorf("%s: %w\n%s", program, err, exit.Stderr)
	}
	return output, err
}
