package store

import (
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Mapping is what the registrations of one EID add up to. Its locators may be
// shared with the store, and must not be changed.
type Mapping struct {
	Record wire.Record
	Proxy  bool // at least one owner lets the Map-Server answer (RFC 9301 §8.3)
}

// maxLocators is the most that a record's count field can announce.
const maxLocators = 255

// mapping combines the list of entries that starts at first. The one that changed
// last wins; if it asks to be merged, it is, with all the others that ask.
func (first *entry) mapping() Mapping {
	m := Mapping{Record: first.record(), Proxy: first.proxy()}
	if !first.merge() || first.next == nil {
		return m
	}
	var locators []wire.Locator
	var receivers wire.RLE
	var list wire.Locator // the one locator that stands for all replication lists
	for e := first; e != nil; e = e.next {
		if !e.merge() {
			continue
		}
		rec := e.record()
		m.Proxy, m.Record.TTL = m.Proxy || e.proxy(), min(m.Record.TTL, rec.TTL)
		if rec.Version != m.Record.Version { // none is right for all the owners
			m.Record.Version = 0
		}
		for _, locator := range rec.Locators {
			entries, isList := wire.ReplicationList(locator.Address)
			if !isList {
				locators = append(locators, locator)
				continue
			}
			if receivers == nil {
				list = locator
			}
			receivers = append(receivers, entries...)
		}
	}
	if receivers != nil {
		list.Address = sortedUnique(receivers, func(e wire.RLEEntry) wire.Address { return e.Address })
		locators = append(locators, list)
	}
	locators = sortedUnique(locators, func(l wire.Locator) wire.Address { return l.Address })
	m.Record.Locators = locators[:min(len(locators), maxLocators)]
	return m
}

// sortedUnique keeps the first, and so the newest, of each address (RFC 8378 §5.1.3).
func sortedUnique[S ~[]E, E any](all S, address func(E) wire.Address) S {
	compare := func(a, b E) int { return wire.CompareAddresses(address(a), address(b)) }
	slices.SortStableFunc(all, compare)
	return slices.CompactFunc(all, func(a, b E) bool { return compare(a, b) == 0 })
}
