//go:build unix

package state

import (
	"os"

	"golang.org/x/sys/unix"
)

func tryLock(dir *os.File) error { return unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB) }
