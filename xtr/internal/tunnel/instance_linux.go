package tunnel

import (
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/gaissmai/bart"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/groups"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
)

// An instance is an Instance at work.
type instance struct {
	Instance
	device  *device
	offload bool

	local, hosts, groups, overlay, sites, viaPETR, asPETR bart.Lite

	cache   *mapcache.Cache
	petr    atomic.Pointer[mapcache.Entry]
	joins   *groups.Joins
	senders *groups.Senders

	// late sends the packets that have had to wait for a mapping or a key.
	lateMu sync.Mutex
	late   *itr
}

func newInstance(settings Instance, device *device) *instance {
	in := &instance{Instance: settings, device: device, offload: device.Offload.TCP}
	for set, prefixes := range map[*bart.Lite][]netip.Prefix{
		&in.local: in.EIDs, &in.groups: in.Groups, &in.overlay: in.Overlay, &in.sites: in.Sites, &in.viaPETR: in.PETRRoutes, &in.asPETR: in.ServePETR,
	} {
		for _, prefix := range prefixes {
			set.Insert(prefix)
		}
	}
	return in
}

// inOverlay reports whether an address is a member's. With no overlay, any may be.
func (in *instance) inOverlay(addr netip.Addr) bool {
	return in.overlay.Contains(addr) || len(in.Overlay) == 0 || in.local.Contains(addr)
}

func (t *Tunnel) startInstance(in *instance, system decent.System) error {
	for _, prefix := range in.EIDs {
		if prefix.IsSingleIP() {
			in.hosts.Insert(prefix)
		}
	}
	if err := in.device.Configure(in.Namespace, t.config.MTU, in.EIDs, in.Routes); err != nil {
		return err
	}
	in.late = t.newITR(in, 0, lateSlot)
	config := mapcache.Config{
		Instance: in.ID, Size: t.config.CacheSize, HeldBytes: heldBytes,
		Resolve: system.Resolve, Misses: t.misses, Underlay: underlay{t}, Drops: t.drops,
	}
	in.cache, in.senders = mapcache.New(config), groups.NewSenders(config)
	in.petr.Store(t.petrEntry(in))
	changed := func(group wire.EID, joined bool) {
		reg := t.config.Endpoint.Registration(group)
		if t.config.UnderlayGroup.IsValid() {
			reg = decent.Receiver(group, wire.IP{Addr: t.config.UnderlayGroup})
		}
		if !joined {
			reg = decent.Withdrawal(reg)
		}
		if !t.config.Reserved(group) {
			system.Register(reg)
		}
	}
	if in.joins = groups.NewJoins(in.ID, changed); in.device.joins != nil {
		in.joins = in.device.joins.Successor(changed)
	}
	in.device.joins = in.joins
	in.joins.Repeat()
	system.Watch(func(rec wire.Record) {
		switch {
		case rec.EID.Instance() != in.ID:
		case rec.EID.Kind() == wire.KindIP:
			in.cache.Changed(rec)
		case rec.EID.Kind() == wire.KindGroup:
			in.senders.Changed(rec)
		}
	})
	return nil
}

// petrEntry stands for everything behind the PETRs, and needs no look-up.
func (t *Tunnel) petrEntry(in *instance) *mapcache.Entry {
	if len(in.PETRRoutes) == 0 {
		return nil
	}
	rec := wire.Record{EID: wire.PrefixEID(in.ID, in.PETRRoutes[0])}
	for i, petr := range t.config.PETRs {
		rec.Locators = append(rec.Locators, wire.Locator{Priority: uint8(i), Reachable: true, Address: wire.IP{Addr: petr}})
	}
	return mapcache.NewEntry(rec.EID, rec, underlay{t})
}

// sendLate runs f with an ITR of its own.
func (in *instance) sendLate(f func(*itr)) {
	in.lateMu.Lock()
	defer in.lateMu.Unlock()
	f(in.late)
	in.late.flush()
}

func (in *instance) stop() {
	if in.cache != nil {
		in.cache.Close()
		in.senders.Close()
	}
}
