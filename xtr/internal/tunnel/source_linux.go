package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
)

// This file decides whether a packet's sender may use its inner source address, so
// that a firewall on the tunnel device can trust addresses.

// held is the verdict on a packet that waits for a mapping, and will be judged again.
const held decent.Reason = "held"

// vouch returns why a packet must not go on, or nothing.
func (r *etr) vouch(out *outlet, a arrival, delivered bool) decent.Reason {
	source := a.packet.Source()
	// A router that this node has put on the way to itself has checked the source.
	if r.via.Find(a.from) != nil || !out.overlay.Contains(source) && !out.local.Contains(source) && r.proxies.Find(a.from) != nil {
		return ""
	}
	if !out.inOverlay(source) {
		// Routers along a way report from addresses of their own. Such a report counts
		// as coming from the address that it is about.
		about, isError := a.packet.Quoted()
		if !isError || !out.inOverlay(about.Destination()) {
			return r.suspect(dropForeignSource, a.from, source)
		}
		source = about.Destination()
	}
	if to := a.packet.Destination(); !delivered && r.config.Reencapsulate && out.overlay.Contains(to) {
		entry := r.entryFor(out, to, a)
		if entry == nil {
			return held
		}
		if hop := entry.Hops.Find(a.from); hop != nil && hop.Transit {
			return ""
		}
	}
	if r.config.Gleaning && out.overlay.Contains(source) {
		out.cache.Glean(source, a.from.Addr)
	}
	entry := r.entryFor(out, source, a)
	switch {
	case entry == nil:
		return held
	case entry.Hops.Find(a.from) != nil:
		return ""
	case !entry.Record.Negative(): // it may have moved
		out.cache.Solicit(entry.Block)
	}
	return r.suspect(dropSpoofed, a.from, source)
}

// entryFor returns an address's mapping, or nil if the packet has to wait for it.
func (r *etr) entryFor(out *outlet, addr netip.Addr, a arrival) *mapcache.Entry {
	if r.resolved != nil && r.resolved.Block.Prefix().Contains(addr) {
		return r.resolved
	}
	if entry := out.cache.Find(addr); entry != nil {
		return entry
	}
	return r.hold(out.instance, addr, a)
}

func (t *Tunnel) hold(in *instance, addr netip.Addr, a arrival) *mapcache.Entry {
	kept := a
	kept.packet = slices.Clone(a.packet)
	return in.cache.Miss(addr, len(kept.packet), func(entry *mapcache.Entry) {
		t.lateMu.Lock()
		defer t.lateMu.Unlock()
		r := t.late
		r.resolved = entry
		r.count(r.accept(r.outlet(in.ID), &kept))
		r.resolved = nil
		r.flush()
	})
}

// suspect notes a packet for the node's status, and returns the reason.
func (t *Tunnel) suspect(reason decent.Reason, from mapcache.Origin, source netip.Addr) decent.Reason {
	slot := &t.suspects[slices.Index(suspicions[:], reason)]
	if last := slot.Load(); last == nil || time.Since(last.At) > time.Second {
		s := &Suspect{Reason: reason, RLOC: from.Addr, Source: source, At: time.Now()}
		if from.Session != nil {
			s.Name = from.Session.Name
		}
		slot.Store(s)
	}
	return reason
}

// Suspects returns, for each kind of fault, the last packet of the past minute that had it.
func (t *Tunnel) Suspects() (all []Suspect) {
	for i := range t.suspects {
		if last := t.suspects[i].Load(); last != nil && time.Since(last.At) < time.Minute {
			all = append(all, *last)
		}
	}
	return all
}

// mayBeClear spares a look-up for cleartext that no mapping could excuse.
func (r *etr) mayBeClear(out *outlet, p packet.IP, from netip.Addr) bool {
	return !r.config.Encrypts || out.sites.Contains(p.Source()) || r.config.Policy.IsClear(from)
}
