//go:build !linux

package locator

import (
	"context"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

func virtualLinks() map[int]bool { return nil }

// Watch calls changed every few seconds, until ctx ends.
func Watch(ctx context.Context, changed func()) error {
	for decent.Pause(ctx, 3*time.Second, nil) {
		changed()
	}
	return nil
}
