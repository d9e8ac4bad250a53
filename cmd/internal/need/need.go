// Package need lets a test say what it lacks.
package need

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Missing skips a test for want of something, except in CI, where all must run.
func Missing(t *testing.T, format string, args ...any) {
	t.Helper()
	if why := fmt.Sprintf(format, args...); os.Getenv("CI") == "true" {
		t.Fatal(why)
	} else {
		t.Skip(why)
	}
}

// Program returns the path of a program that a test needs.
func Program(t *testing.T, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "this test needs %s, which is not installed", name)
	return ""
}
