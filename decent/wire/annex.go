package wire

import "slices"

// An Annex is a kind of data that nodes attach to a record. It rides in an unusable
// locator, as a Security Key LCAF with no address whose algorithm is this number.
type Annex uint8

// The kinds of annex. Their formats are in the package trust.
const (
	AnnexProof Annex = 0xf0 + iota
	AnnexCredential
	AnnexRevocation
)

// Locator returns the locator that carries data.
func (a Annex) Locator(data []byte) Locator {
	return Locator{Priority: Unusable, MulticastPriority: Unusable, Address: SecurityKey{Algorithm: uint8(a), Keys: [][]byte{data}}}
}

// In returns the data of each such annex of a record.
func (a Annex) In(rec Record) (all [][]byte) {
	for _, l := range rec.Locators {
		if key, _ := l.Address.(SecurityKey); l.isAnnex() && Annex(key.Algorithm) == a {
			all = append(all, key.Keys[0])
		}
	}
	return all
}

func (l Locator) isAnnex() bool {
	key, _ := l.Address.(SecurityKey)
	return key.Address == nil && len(key.Keys) == 1 && Annex(key.Algorithm) >= AnnexProof
}

// Bare returns the record without annexes, of whatever kind.
func (rec Record) Bare() Record {
	if slices.ContainsFunc(rec.Locators, Locator.isAnnex) {
		rec.Locators = slices.DeleteFunc(slices.Clone(rec.Locators), Locator.isAnnex)
	}
	return rec
}

// DecodeRecord reads one record, and returns what follows it.
func DecodeRecord(b []byte) (rec Record, rest []byte, err error) {
	r := reader{rest: b}
	rec = r.record()
	return rec, r.rest, r.err
}
