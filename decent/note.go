package decent

import (
	"encoding/binary"
	"encoding/hex"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A note is how our nodes tell each other what RFC 9301 has no field for. It is
// an ordinary record, so it falls under the message's MAC and any LISP decoder
// can show it. Its EID is the note's name in instance-ID 0xffffff, where no mapping
// lives; its value, if any, is hex text in one unusable locator. A note that a
// node does not know is ignored. docs/protocol.md lists them.
type note string

const (
	noteChallenge note = "challenge" // Map-Notify: repeat this cookie, and send everything again
	noteResponse  note = "response"  // Map-Register: the cookie, repeated
	noteStale     note = "stale"     // Map-Notify, Map-Reply: send that again, with a nonce or stamp above this
	noteRestarted note = "restarted" // unsolicited Map-Notify: like a challenge
	noteHello     note = "hello"     // Map-Register: I hold nothing of yours, so register with me
	noteOrigin    note = "origin"    // Map-Register: I carry these records for this outside router
	noteSystem    note = "system"    // Map-Notify: refused, since I belong to this other system
	notePart      note = "part"      // Map-Reply, Map-Notify: this is part i of n
	noteFrom      note = "from"      // Map-Register: for this addressee, from this run
	noteRun       note = "run"       // unsolicited Map-Notify: acknowledge this if you are this run
	noteTwin      note = "twin"      // Map-Notify: a machine at this address has your identity
	noteRefused   note = "refused"   // Map-Notify: and I keep to that one
	noteRenew     note = "renew"     // Map-Register: these EIDs are as before; answer with those that you lack
	noteRevoked   note = "revoked"   // unsolicited Map-Notify: these revocations
)

func (n note) eid() wire.EID { return wire.NameEID(wire.ControlInstance, string(n)) }

func isNote(rec wire.Record) bool {
	return rec.EID.Instance() == wire.ControlInstance && rec.EID.Kind() == wire.KindName
}

func (n note) record(value []byte) wire.Record {
	rec := wire.Record{EID: n.eid()}
	if len(value) > 0 {
		rec.Locators = []wire.Locator{{
			Priority: wire.Unusable, MulticastPriority: wire.Unusable, Address: wire.Name(hex.EncodeToString(value)),
		}}
	}
	return rec
}

func (n note) number(value uint64) wire.Record {
	return n.record(binary.BigEndian.AppendUint64(nil, value))
}

// notes holds the values of a message's notes.
type notes map[note][]byte

// splitNotes parts a message's records into mappings and notes.
func splitNotes(records []wire.Record) (mappings []wire.Record, found notes) {
	for i, rec := range records {
		if !isNote(rec) {
			mappings = slices.Grow(mappings, len(records)-i)
			mappings = append(mappings, rec)
			continue
		}
		var value []byte
		if len(rec.Locators) > 0 {
			text, _ := rec.Locators[0].Address.(wire.Name)
			value, _ = hex.DecodeString(string(text)) // whoever reads it checks its length
		}
		if found == nil {
			found = notes{}
		}
		found[note(rec.EID.Name())] = value
	}
	return mappings, found
}

func (all notes) has(n note) bool {
	_, found := all[n]
	return found
}

func (all notes) number(n note) (uint64, bool) {
	if len(all[n]) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64(all[n]), true
}

func (all notes) cookie(n note) (trust.Cookie, bool) {
	if len(all[n]) != len(trust.Cookie{}) {
		return trust.Cookie{}, false
	}
	return trust.Cookie(all[n]), true
}
