package main

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// The test binary is also the decent command, on the PATH, so the tests run the
// real program, under the race detector when they are.
func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"decent": main}) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true})
}

// missing skips a test for want of something, except in CI, where all must run.
func missing(t *testing.T, format string, args ...any) {
	t.Helper()
	if why := fmt.Sprintf(format, args...); os.Getenv("CI") == "true" {
		t.Fatal(why)
	} else {
		t.Skip(why)
	}
}

// program returns the path of a program that a test needs.
func program(t *testing.T, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	missing(t, "this test needs %s, which is not installed", name)
	return ""
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must panics, so that it fits inside an expression. It is for what fails only if
// the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
