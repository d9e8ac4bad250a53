//go:build !unix

package state

import "os"

// tryLock leaves it to bbolt's lock: here a file that is open cannot be replaced.
func tryLock(*os.File) error { return nil }
