//go:build !linux

package names

import (
	"context"
	"net/netip"
)

func tellResolved(context.Context, string, []netip.AddrPort, Zone) error { return ErrNoResolved }

// Retract has nothing to do on this system.
func Retract(string) error { return ErrNoResolved }
