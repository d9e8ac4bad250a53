package groups

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
)

const (
	maxSources         = 256
	heldBytesPerSource = 128 << 10
	maxGroupsPerSource = 1024
)

// Senders holds the replication lists for the sources behind one device: for each
// source a map-cache, by group.
type Senders struct {
	template mapcache.Config

	mu     sync.Mutex
	caches atomic.Pointer[map[netip.Addr]*mapcache.Cache] // replaced, never changed
}

// NewSenders returns an empty set, whose caches are made from a unicast one's settings.
func NewSenders(template mapcache.Config) *Senders {
	s := &Senders{template: template}
	s.caches.Store(&map[netip.Addr]*mapcache.Cache{})
	return s
}

// Of returns a source's cache, or nil if there are too many sources.
func (s *Senders) Of(source netip.Addr) *mapcache.Cache {
	if cache := (*s.caches.Load())[source]; cache != nil {
		return cache
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	caches := maps.Clone(*s.caches.Load())
	if len(caches) == maxSources {
		maps.DeleteFunc(caches, func(_ netip.Addr, cache *mapcache.Cache) bool { return cache.CloseIfEmpty() })
	}
	if caches[source] == nil && len(caches) < maxSources {
		config := s.template
		config.Size, config.HeldBytes = maxGroupsPerSource, heldBytesPerSource
		config.Resolve = func(ctx context.Context, group wire.EID) (decent.Answer, error) { return s.resolve(ctx, source, group) }
		caches[source] = mapcache.New(config)
	}
	s.caches.Store(&caches)
	return caches[source]
}

// resolve unites those who want this source with those who want any, since the
// longest match alone would hide the second kind.
func (s *Senders) resolve(ctx context.Context, source netip.Addr, group wire.EID) (decent.Answer, error) {
	// A short life bounds the delay where nobody publishes changes.
	united := wire.Record{EID: group, TTL: 1, Action: wire.DropNoReason}
	var receivers wire.RLE
	for _, from := range []netip.Addr{source, {}} {
		answer, err := s.template.Resolve(ctx, eidOf(group.Instance(), from, group.Prefix().Addr()))
		if err != nil {
			return decent.Answer{}, err
		}
		united.TTL = min(united.TTL, answer.Record.TTL)
		for _, locator := range answer.Record.Locators {
			list, isList := wire.ReplicationList(locator.Address)
			if !isList {
				list = wire.RLE{{Address: locator.Address}}
			}
			receivers = append(receivers, list...)
		}
		if answer.Record.EID.Source().Bits() == 0 { // that was the list for any source
			break
		}
	}
	if len(receivers) > 0 {
		compare := func(a, b wire.RLEEntry) int { return wire.CompareAddresses(a.Address, b.Address) }
		slices.SortFunc(receivers, compare)
		united.Locators = []wire.Locator{{Address: slices.CompactFunc(receivers, func(a, b wire.RLEEntry) bool { return compare(a, b) == 0 })}}
	}
	return decent.Answer{Record: united}, nil
}

// Changed has the lists that a published record touches looked up again.
func (s *Senders) Changed(rec wire.Record) {
	for source, cache := range *s.caches.Load() {
		if rec.EID.Source().Contains(source) {
			cache.Changed(wire.Record{EID: wire.PrefixEID(rec.EID.Instance(), rec.EID.Prefix())})
		}
	}
}

// Replan is [mapcache.Cache.Replan] for each source.
func (s *Senders) Replan() {
	for _, cache := range *s.caches.Load() {
		cache.Replan()
	}
}

// Close stops all look-ups.
func (s *Senders) Close() {
	for _, cache := range *s.caches.Load() {
		cache.Close()
	}
}
