// Package collector sets the garbage collector for a process that is one node.
package collector

import (
	"os"
	"runtime/debug"
)

// headroom is in percent of the live heap. Packets make no garbage, so half the usual
// costs little time, and a large Map-Server needs a quarter less memory.
const headroom = 50

// Tune does nothing if GOGC is set.
func Tune() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(headroom)
	}
}
