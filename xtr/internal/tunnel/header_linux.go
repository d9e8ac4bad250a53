package tunnel

import (
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// This file has the options of the data header. In clear anyone can forge them, so
// they are off unless configured (RFC 9300 §4.1).

// statusBitsDelay is the "use-LSB" timer of RFC 9300 §13.1: after a start, others may
// still number this node's locators as they were before.
const statusBitsDelay = 5 * time.Minute

func (t *Tunnel) updateLocatorStatus() {
	var bits uint32
	for i, locator := range t.config.Endpoint.Locators() {
		if locator.Reachable {
			bits |= 1 << i
		}
	}
	t.locatorStatus.Store(bits)
}

func (t *Tunnel) headerFor(in *instance, entry *mapcache.Entry, path *mapcache.Way, p packet.IP) wire.DataHeader {
	h := wire.DataHeader{HasInstance: in.ID != 0, Instance: in.ID}
	if path.Channel != nil {
		h.KeyID = session.KeyID
	}
	if t.config.EchoNonce {
		h.Nonce, h.EchoRequest = path.Nonce()
		h.HasNonce = h.Nonce != 0
	}
	if t.version != 0 && entry.Record.Version != 0 {
		h.HasVersions, h.DestVersion = true, entry.Record.Version
		if in.local.Contains(p.Source()) {
			h.SourceVersion = t.version
		}
	}
	// A subnet's locators may be merged with other nodes', so their numbers are unknown here.
	if t.config.LocatorStatusBits && in.hosts.Contains(p.Source()) && (h.HasVersions && !h.HasNonce || time.Since(t.started) > statusBitsDelay) {
		h.HasLocatorStatus, h.LocatorStatus = true, t.locatorStatus.Load()
	}
	return h
}

// heed acts on the options of a packet that is about to be delivered, or returns why it must not be.
func (r *etr) heed(in *instance, a arrival) decent.Reason {
	h, p := a.header, a.packet
	if h.HasVersions && in.local.Contains(p.Destination()) && !r.versionsAgree(in, a) {
		return dropVersion
	}
	if h.HasNonce && r.config.EchoNonce {
		if path := r.paths.Find(a.local, a.from.Addr); path != nil {
			path.HeardNonce(h.Nonce, h.EchoRequest)
		}
	}
	if h.HasLocatorStatus && r.config.LocatorStatusBits {
		count := 32
		if h.HasInstance {
			count = 8
		}
		if entry := in.cache.Peek(p.Source()); entry != nil && (!h.HasVersions || h.SourceVersion == entry.Record.Version) {
			entry.SetLocatorStatus(h.LocatorStatus, count)
		}
	}
	return ""
}

// versionsAgree is RFC 9302 §7. It has whichever side is behind look the other up again.
func (r *etr) versionsAgree(in *instance, a arrival) bool {
	h, p := a.header, a.packet
	switch {
	case h.DestVersion == r.version && r.version != 0:
	case r.version == 0 || h.DestVersion == 0 || newer(h.DestVersion, r.version):
		return false
	default:
		r.solicit(in, a)
	}
	entry := in.cache.Peek(p.Source())
	if entry == nil || h.SourceVersion == 0 || entry.Record.Version == 0 || h.SourceVersion == entry.Record.Version {
		return true
	}
	if !newer(h.SourceVersion, entry.Record.Version) {
		return false
	}
	in.cache.Solicit(entry.Block)
	return true
}

// newer compares map-versions, which wrap round at 12 bits (RFC 9302 §6).
func newer(a, b uint16) bool {
	const half = 1 << 11
	return a > b && a-b <= half || b > a && b-a > half
}
