package names

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

// ErrNoResolved says that systemd-resolved does not run in this network namespace.
var ErrNoResolved = errors.New("systemd-resolved does not run here")

const (
	busTime = 5 * time.Second
	// The wait for a resolved that starts later doubles between these.
	firstRetry, lastRetry = time.Second, 5 * time.Minute
)

// A Herald tells systemd-resolved of a server. It keeps that through its own restarts, and
// forgets it with the device.
type Herald struct {
	cancel  context.CancelFunc
	telling sync.WaitGroup

	mu  sync.Mutex
	err error
}

// Announce has a device's queries about the server's zone, and no others, sent to it.
func Announce(s *Server, device string) *Herald {
	ctx, cancel := context.WithCancel(context.Background())
	h := &Herald{cancel: cancel, err: ErrNoResolved}
	tell := func() bool {
		err := tellResolved(ctx, device, s.Addrs(), s.zone)
		h.mu.Lock()
		defer h.mu.Unlock()
		h.err = err
		return err == nil
	}
	h.telling.Go(func() {
		for wait := firstRetry; !tell() && decent.Pause(ctx, wait, nil); {
			wait = min(2*wait, lastRetry)
		}
	})
	return h
}

// Err returns why resolved has not been told, or nil once it has.
func (h *Herald) Err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.err
}

// Close stops trying.
func (h *Herald) Close() {
	h.cancel()
	h.telling.Wait()
}
