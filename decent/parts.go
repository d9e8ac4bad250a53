package decent

import (
	"encoding/binary"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// recordRoom is the space for records in a message, beside the longest
	// header (a Map-Register's, with a full MAC and its sender) and its notes.
	recordRoom = maxMessage - 72 - 240
	// maxParts bounds what a peer can make us hold for one message. It is room
	// for a replication list of 10,000 IPv6 members.
	maxParts = 256
)

// roomIn returns the space for records in the messages of a domain.
func roomIn(domain *trust.Domain) int {
	if domain.Community() == nil { // where these have seals, they have no notes
		return recordRoom
	}
	return recordRoom - domain.SealSize()
}

// split cuts a record set that outgrows one message into several, each ending in
// a part note. A long record is cut too, between its locators or RLE entries.
func split(records []wire.Record, limit int) [][]wire.Record {
	var parts [][]wire.Record
	room := -1
	for _, rec := range records {
		for _, piece := range pieces(rec, limit) {
			size := piece.Size()
			if size > room {
				parts, room = append(parts, nil), limit
			}
			parts[len(parts)-1], room = append(parts[len(parts)-1], piece), room-size
		}
	}
	if len(parts) > 1 {
		for i := range parts {
			parts[i] = append(parts[i], notePart.record(binary.BigEndian.AppendUint32(nil, uint32(i)<<16|uint32(len(parts)))))
		}
	}
	return parts
}

// pieces cuts one record into as few as will each fit a message.
func pieces(rec wire.Record, limit int) []wire.Record {
	size := rec.Size()
	if size <= limit {
		return []wire.Record{rec}
	}
	var all []wire.Record
	with := func(locators []wire.Locator) {
		piece := rec
		piece.Locators = locators
		all = append(all, pieces(piece, limit)...)
	}
	count := size/(limit*9/10) + 1
	if n := len(rec.Locators); n > 1 {
		for chunk := range slices.Chunk(rec.Locators, (n+count-1)/count) {
			with(chunk)
		}
		return all
	}
	if len(rec.Locators) == 1 {
		if list, _ := rec.Locators[0].Address.(wire.RLE); len(list) > 1 {
			for chunk := range slices.Chunk(list, (len(list)+count-1)/count) {
				locator := rec.Locators[0]
				locator.Address = chunk
				with([]wire.Locator{locator})
			}
			return all
		}
	}
	return []wire.Record{rec} // one huge address, which its owner managed to send
}

// An assembly gathers the parts of one message, which all bear its nonce.
type assembly struct {
	nonce   uint64
	parts   [][]wire.Record
	missing int
}

// add takes one message's records, and returns the whole set once it has all parts.
func (a *assembly) add(nonce uint64, records []wire.Record) ([]wire.Record, bool) {
	mappings, found := splitNotes(records)
	if len(found[notePart]) != 4 {
		return mappings, true
	}
	index, count := int(binary.BigEndian.Uint16(found[notePart])), int(binary.BigEndian.Uint16(found[notePart][2:]))
	if index >= count || count > maxParts || len(mappings) == 0 {
		return nil, false
	}
	if a.nonce != nonce || len(a.parts) != count {
		*a = assembly{nonce: nonce, parts: make([][]wire.Record, count), missing: count}
	}
	if a.parts[index] == nil {
		a.parts[index], a.missing = mappings, a.missing-1
	}
	if a.missing > 0 {
		return nil, false
	}
	whole := rejoin(slices.Concat(a.parts...))
	*a = assembly{}
	return whole, true
}

// rejoin undoes pieces.
func rejoin(all []wire.Record) []wire.Record {
	var records []wire.Record
	for _, piece := range all {
		if len(records) == 0 || records[len(records)-1].EID != piece.EID {
			piece.Locators = slices.Clone(piece.Locators) // its message may yet be acknowledged
			records = append(records, piece)
			continue
		}
		rec := &records[len(records)-1]
		for _, locator := range piece.Locators {
			if tail, continues := locator.Address.(wire.RLE); continues && len(rec.Locators) > 0 {
				last := &rec.Locators[len(rec.Locators)-1]
				if head, isList := last.Address.(wire.RLE); isList {
					last.Address = slices.Concat(head, tail)
					continue
				}
			}
			rec.Locators = append(rec.Locators, locator)
		}
	}
	return records
}
