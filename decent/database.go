package decent

import (
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// recordTTL is for how many minutes others may cache a node's own mappings. It
// matches RegistrationTimeout, so no cache outlives a dead node by much.
const recordTTL wire.TTL = 3

// A Preference tells others how to use one of a node's RLOCs.
type Preference struct {
	Priority, Weight uint8
	// Via lists the re-encapsulating routers through which packets should come.
	Via []netip.Addr
	// Public is the address by which others know it, if a fixed NAT is in between.
	Public netip.Addr
}

// DefaultPreference is that of an RLOC for which none is configured.
var DefaultPreference = Preference{Priority: 1, Weight: 100}

// Preference returns that of one of this node's RLOCs.
func (e *Endpoint) Preference(rloc netip.Addr) Preference {
	if p, found := e.config.Preferences[e.BoundOf(rloc)]; found {
		return p
	}
	return DefaultPreference
}

// Locators returns this node's locator set.
func (e *Endpoint) Locators() []wire.Locator {
	var locators []wire.Locator
	down := e.place.Load().down
	for _, address := range e.addresses() {
		rloc := wire.IPs(address)[0]
		p := e.Preference(rloc)
		locator := wire.Locator{
			Priority: p.Priority, Weight: p.Weight, MulticastPriority: wire.Unusable, Local: true,
			Reachable: !slices.Contains(down, e.BoundOf(rloc)), Address: address,
		}
		if wire.IsNodeRLOC(rloc) && len(locators) > 0 { // any of the others is simpler
			locator.Priority = wire.Unusable - 1
		}
		if len(p.Via) > 0 {
			var path wire.ExplicitPath
			for _, hop := range append(slices.Clone(p.Via), rloc) {
				path = append(path, wire.Hop{Probe: true, Strict: true, Address: wire.IP{Addr: hop}})
			}
			locator.Address = path
		}
		locators = append(locators, locator)
	}
	wire.SortLocators(locators)
	return locators
}

// Registration returns what this node registers for one of its own EIDs: its
// locators, or for a group its entry in the replication list.
func (e *Endpoint) Registration(eid wire.EID) store.Registration {
	if eid.Kind() == wire.KindGroup {
		return Receiver(eid, e.addresses()...)
	}
	rec := wire.Record{EID: eid, TTL: recordTTL, Authoritative: true, Version: e.config.MapVersion, Locators: e.Locators()}
	return store.Registration{Record: rec, Proxy: true, Merge: true}
}

// Receiver returns the registration that adds a node to a group's replication list
// (RFC 8378 §5.1.2). With several RLOCs it is still one entry, so that it gets one copy.
func Receiver(group wire.EID, rlocs ...wire.Address) store.Registration {
	all := wire.AFIList(rlocs)
	entry := wire.RLEEntry{Level: wire.ReceiverLevel, Address: all}
	if len(all) == 1 {
		entry.Address = all[0]
	}
	list := wire.Locator{Priority: 1, Weight: 100, MulticastPriority: 1, MulticastWeight: 100, Reachable: true, Address: wire.RLE{entry}}
	return store.Registration{Record: wire.Record{EID: group, TTL: recordTTL, Authoritative: true, Locators: []wire.Locator{list}}, Proxy: true, Merge: true}
}
