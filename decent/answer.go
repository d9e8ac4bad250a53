package decent

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// An Answer is the outcome of a look-up.
type Answer struct {
	// Record is the longest match, or the hole around the EID if it is negative.
	// A TTL of 0 marks it as provisional: every server that answered is too new
	// to be sure that it knows the best match.
	Record wire.Record
	// MoreSpecific is all other mappings inside Record's prefix (RFC 9301 §5.5).
	MoreSpecific []wire.Record
	// Server is who answered.
	Server netip.Addr
}

// Provisional reports whether the answer should be used but not kept.
func (a Answer) Provisional() bool { return a.Record.TTL == 0 }

func (a Answer) records() []wire.Record { return append([]wire.Record{a.Record}, a.MoreSpecific...) }

// AnswerFrom picks the longest match for eid out of a reply's records.
func AnswerFrom(eid wire.EID, records []wire.Record) (Answer, bool) {
	var a Answer
	found := false
	for _, target := range []wire.EID{eid, store.FirstHost(eid)} {
		for _, rec := range records {
			if rec.EID.AsGroup().Covers(target.AsGroup()) && (!found || a.Record.EID.Covers(rec.EID)) {
				a.Record, found = rec, true
			}
		}
		if found {
			break
		}
	}
	for _, rec := range records {
		if found && rec.EID != a.Record.EID && a.Record.EID.Covers(rec.EID) {
			a.MoreSpecific = append(a.MoreSpecific, rec)
		}
	}
	return a, found
}

// Clip narrows an answer for an IP EID to the prefix of this length around it.
func (a Answer) Clip(eid wire.EID, bits int) Answer {
	if a.Record.EID.Kind() != wire.KindIP || a.Record.EID.Bits() >= bits {
		return a
	}
	block := store.Around(eid, bits)
	best, _ := AnswerFrom(block, a.records())
	clipped := Answer{Record: best.Record, Server: a.Server}
	clipped.Record.EID = block
	for _, rec := range best.MoreSpecific {
		if block.Covers(rec.EID) {
			clipped.MoreSpecific = append(clipped.MoreSpecific, rec)
		}
	}
	return clipped
}

// Block returns the widest EID around a host to all of which Record applies:
// its own, less whatever is more specific.
func (a Answer) Block(host wire.EID) wire.EID {
	if len(a.MoreSpecific) == 0 || host.Kind() != wire.KindIP {
		return a.Record.EID
	}
	var inner store.Table[struct{}]
	for _, rec := range a.MoreSpecific {
		inner.Set(rec.EID, struct{}{})
	}
	return inner.Hole(host)
}

// Outranks reports whether a is a better guess than another provisional answer.
// A server that is new can lack a mapping, but does not invent one.
func (a Answer) Outranks(other Answer) bool {
	if a.Record.Negative() != other.Record.Negative() {
		return other.Record.Negative()
	}
	return a.Record.EID.Bits() > other.Record.EID.Bits()
}
