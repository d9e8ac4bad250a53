package mapcache

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Path is one way to the site that has an EID.
type Path struct {
	Local, Remote netip.Addr
	weight        uint64
}

// An Entry says where packets for a block of addresses go. It never changes; a
// newer one takes its place.
type Entry struct {
	Block   wire.EID
	Record  wire.Record // the answer that it was made from
	Expires time.Time

	paths []Path // those of the best priority
	total uint64 // of their weights

	used  atomic.Bool
	timer *time.Timer // guarded by the cache's lock
}

// newEntry keeps the locators that this node can send to.
func newEntry(block wire.EID, rec wire.Record, underlay Underlay) *Entry {
	e := &Entry{Block: block, Record: rec}
	best := uint8(wire.Unusable)
	for _, locator := range rec.Locators {
		if !locator.Reachable || locator.Priority == wire.Unusable || locator.Priority > best {
			continue
		}
		for _, remote := range wire.IPs(locator.Address) {
			local := underlay.SourceFor(remote)
			if !local.IsValid() || underlay.IsLocal(remote) || remote.IsUnspecified() || remote.IsMulticast() {
				continue
			}
			if locator.Priority < best {
				best, e.paths, e.total = locator.Priority, nil, 0
			}
			e.paths = append(e.paths, Path{local, remote, uint64(locator.Weight)})
			e.total += uint64(locator.Weight)
			break // the addresses of one locator are one router
		}
	}
	return e
}

// Path returns the path for a flow, by weight (RFC 9300 §12), or nil if there is none.
func (e *Entry) Path(flow uint64) *Path {
	if len(e.paths) == 0 {
		return nil
	}
	if e.total == 0 {
		return &e.paths[flow%uint64(len(e.paths))]
	}
	i := 0
	for point := flow % e.total; point >= e.paths[i].weight; i++ {
		point -= e.paths[i].weight
	}
	return &e.paths[i]
}
