package decent

import (
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// recordTTL is for how many minutes others may cache a node's own mappings. It
// matches RegistrationTimeout, so no cache outlives a dead node by much.
const recordTTL wire.TTL = 3

// Registration returns what this node registers for one of its own EIDs: its
// RLOCs, or for a group its entry in the replication list (RFC 8378 §5.1.2).
func (e *Endpoint) Registration(eid wire.EID) store.Registration {
	rec := wire.Record{EID: eid, TTL: recordTTL, Authoritative: true}
	var rlocs wire.AFIList
	for _, rloc := range e.config.RLOCs {
		rlocs = append(rlocs, wire.IP{Addr: rloc})
		rec.Locators = append(rec.Locators, wire.Locator{
			Priority: 1, Weight: 100, MulticastPriority: wire.Unusable, Local: true, Reachable: true, Address: wire.IP{Addr: rloc},
		})
	}
	wire.SortLocators(rec.Locators)
	if eid.Kind() == wire.KindGroup {
		// A node with several RLOCs is still one entry, so that it gets one copy.
		entry := wire.RLEEntry{Level: wire.ReceiverLevel, Address: rlocs}
		if len(rlocs) == 1 {
			entry.Address = rlocs[0]
		}
		rec.Locators = []wire.Locator{{Priority: 1, Weight: 100, MulticastPriority: 1, MulticastWeight: 100, Reachable: true, Address: wire.RLE{entry}}}
	}
	return store.Registration{Record: rec, Proxy: true, Merge: true}
}
