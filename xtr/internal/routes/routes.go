// Package routes finds where a host's routing keeps overlay addresses from the tunnel.
package routes

import (
	"net/netip"
	"sync"
	"time"
)

// Wanted is what a host should route into one device.
type Wanted struct {
	Device    string
	Namespace string // the path of the one that the device is in, if not this one
	Prefixes  []netip.Prefix
	// Own is the node's own addresses and subnets, to which the host has other routes by right.
	Own []netip.Prefix
}

// A Fault is one way in which addresses miss the device.
type Fault struct {
	Device, Namespace string
	// Lost is the addresses that miss it.
	Lost netip.Prefix
	// Rival is the route that takes them, as "ip route" would write it. It is empty if
	// the device's own route is gone.
	Rival string
}

// A Checker reads the host's routes, but not so often that a large table makes that costly.
// The zero value is ready.
type Checker struct {
	mu     sync.Mutex
	faults []Fault
	next   time.Time
}

// Faults returns what is wrong now, or was a moment ago.
func (c *Checker) Faults(wanted func() []Wanted) []Fault {
	const minPause, maxPause, pausePerEffort = 500 * time.Millisecond, 30 * time.Second, 20
	c.mu.Lock()
	defer c.mu.Unlock()
	if start := time.Now(); start.After(c.next) {
		c.faults = nil
		for _, w := range wanted() {
			c.faults = append(c.faults, w.faults()...)
		}
		c.next = time.Now().Add(min(max(pausePerEffort*time.Since(start), minPause), maxPause))
	}
	return c.faults
}
