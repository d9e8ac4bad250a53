package lab

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/echo"
)

// Ping sends exactly one echo request, and returns the time until its reply.
func (h *Host) Ping(to netip.Addr, timeout time.Duration) (time.Duration, error) {
	var pinger *echo.Pinger
	if err := h.Do(func() (err error) { pinger, err = echo.Open(to); return err }); err != nil {
		return 0, err
	}
	defer pinger.Close()
	rtt, err := pinger.Ping(timeout)
	if err != nil {
		return 0, fmt.Errorf("ping from %s to %v: %w", h.Name, to, err)
	}
	return rtt, nil
}
