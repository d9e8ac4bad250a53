package decent

import (
	"net/netip"
	"slices"
	"time"
)

// Checks says which servers get a small message between renewals. A server that has
// lost its disk cannot announce its restart, but it challenges that message.
type Checks int

const (
	// CheckNone leaves it to the renewals.
	CheckNone Checks = iota
	// CheckAll checks every server.
	CheckAll
	// CheckNext is for servers that all register with each other. Each checks the next by
	// address, so that a ring of them covers all at the cost of one. It checks all when the
	// next is silent, and when any turns up that did not know it: that one may have told
	// others of the group without this node in it.
	CheckNext
)

const (
	checkGap = RegisterInterval / 3
	// checkPatience leaves room for one retry.
	checkPatience = 2 * firstRetry
	// largestRing is the most others that [CheckNext] checks. More would take a community
	// past 10 MB a day, and between them they renew often enough.
	largestRing = 8
)

// planChecks arranges the two checks of the period that begins now.
func (r *Registrar) planChecks(first time.Duration) {
	if r.options.Checks != CheckNone {
		r.after(first, r.check)
		r.after(first+checkGap, r.check)
	}
}

func (r *Registrar) check() {
	if r.options.Checks == CheckAll {
		for _, l := range r.links {
			l.check()
		}
		return
	}
	ring := r.ring()
	if len(ring) == 0 {
		return
	}
	var own netip.Addr
	if rlocs := r.endpoint.RLOCs(); len(rlocs) > 0 {
		own = rlocs[0]
	}
	i, _ := slices.BinarySearchFunc(ring, own, func(l *link, addr netip.Addr) int { return l.server.Compare(addr) })
	next, asked := ring[i%len(ring)], time.Now()
	next.check()
	r.after(checkPatience, func() {
		if next.confirmed.Before(asked) {
			r.checkRing()
		}
	})
}

// checkRing checks all in the ring, but for those that have only just answered.
func (r *Registrar) checkRing() {
	for _, l := range r.ring() {
		if time.Since(l.confirmed) >= firstRetry {
			l.check()
		}
	}
}

// ring returns the servers that are answering, in order, or none if there is no call for a ring.
func (r *Registrar) ring() (ring []*link) {
	if r.options.Checks != CheckNext {
		return nil
	}
	for _, l := range r.links {
		if l.up() && !l.silent() {
			if ring = append(ring, l); len(ring) > largestRing {
				return nil
			}
		}
	}
	slices.SortFunc(ring, func(a, b *link) int { return a.server.Compare(b.server) })
	return ring
}
