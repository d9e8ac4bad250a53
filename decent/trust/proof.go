package trust

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ErrUnproven is for a record that no current member has signed within its grant.
var ErrUnproven = errors.New("the record is not signed by a member that may claim it")

const (
	proofHeadSize = 16 + 8 + 1
	proofCarried  = 1
)

// A Proof is a record as its owner signed it. It is whole in itself, so a server
// can merge, clip or split the record around it:
//
//	| xTR-ID (16) | nonce (8) | flags | record | signature (64) |
//
// The signature of draft-ietf-lisp-ecdsa-auth covers only the EID, and so could be
// replayed with other locators.
type Proof struct {
	Owner wire.XTRID
	Nonce uint64
	// Carried says that the owner speaks for one of its sites.
	Carried bool
	Record  wire.Record

	signed, signature []byte
}

// NeedsProof reports whether records of an EID are signed. A group's only says who
// wants a copy, and a Hash-EID's proves itself.
func NeedsProof(eid wire.EID) bool { return eid.AsGroup().Kind() != wire.KindGroup && !IsHashEID(eid) }

// Prove returns the annex with which this node vouches for a record.
func (c *Community) Prove(rec wire.Record, nonce uint64, carried bool) (wire.Locator, error) {
	head := append(binary.BigEndian.AppendUint64(slices.Clone(c.self.ID[:]), nonce), 0)
	if carried {
		head[proofHeadSize-1] = proofCarried
	}
	signed, err := rec.AppendBinary(head)
	return wire.AnnexProof.Locator(append(signed, c.key.sign(purposeProof, signed)...)), err
}

// ProofsIn returns a record's proofs, unchecked.
func ProofsIn(rec wire.Record) (all []Proof) {
	for _, data := range wire.AnnexProof.In(rec) {
		if end := len(data) - signatureSize; end > proofHeadSize {
			p := Proof{
				Owner: wire.XTRID(data), Nonce: binary.BigEndian.Uint64(data[16:]), Carried: data[proofHeadSize-1]&proofCarried != 0,
				signed: data[:end], signature: data[end:],
			}
			var err error
			if p.Record, _, err = wire.DecodeRecord(data[proofHeadSize:end]); err == nil {
				all = append(all, p)
			}
		}
	}
	return all
}

// Vouch returns a record that a member registers as a server keeps it: as the member
// signed it, with its proof and its credential.
func (c *Community) Vouch(rec wire.Record, m *Member) (wire.Record, error) {
	for _, p := range ProofsIn(rec) {
		if p.Record.EID == rec.EID && c.holds(p, m) {
			if rec = p.Record.Bare(); !rec.Negative() {
				rec.Locators = append(rec.Locators, p.annexes(m)...)
			}
			return rec, nil
		}
	}
	return rec, ErrUnproven
}

func (c *Community) holds(p Proof, m *Member) bool {
	return p.Owner == m.ID && m.MayClaim(p.Record.EID) && !c.Bars(m) && m.Key.verify(purposeProof, p.signed, p.signature)
}

func (p Proof) annexes(m *Member) []wire.Locator {
	return []wire.Locator{wire.AnnexProof.Locator(slices.Concat(p.signed, p.signature)), wire.AnnexCredential.Locator([]byte(m.Credential))}
}

// Check returns as much of a server's answer as its owners have signed. The server
// has a say only in narrowing the prefix and shortening the TTL.
func (c *Community) Check(rec wire.Record) (wire.Record, error) {
	switch {
	case rec.Negative() || rec.EID.AsGroup().Kind() == wire.KindGroup || IsHashRecord(rec, c.cryptoPrefix):
		return rec, nil
	case IsHashEID(rec.EID):
		return rec, ErrUnproven
	}
	checked := wire.Record{EID: rec.EID, TTL: rec.TTL}
	var annexes []wire.Locator
	owners, taken := c.membersIn(rec), map[string]bool{}
	for _, p := range ProofsIn(rec) {
		m := owners[p.Owner]
		if m == nil || taken[string(p.signed)] || !p.Record.EID.Covers(rec.EID) || !c.holds(p, m) {
			continue
		}
		taken[string(p.signed)] = true // a repeat would add to its locators' weight
		if annexes == nil {
			checked.Version = p.Record.Version
		} else if checked.Version != p.Record.Version { // none is right for all the owners
			checked.Version = 0
		}
		checked.TTL, checked.Action = min(checked.TTL, p.Record.TTL), p.Record.Action
		checked.Locators, annexes = append(checked.Locators, p.Record.Bare().Locators...), append(annexes, p.annexes(m)...)
	}
	if annexes == nil {
		return rec, ErrUnproven
	}
	if wire.SortLocators(checked.Locators); !checked.Negative() {
		checked.Locators = append(checked.Locators, annexes...)
	}
	return checked, nil
}

// membersIn returns the members whose credentials a record has.
func (c *Community) membersIn(rec wire.Record) map[wire.XTRID]*Member {
	members := map[wire.XTRID]*Member{}
	for _, credential := range wire.AnnexCredential.In(rec) {
		if m, err := c.Admit(Credential(credential)); err == nil && members[m.ID] == nil {
			members[m.ID] = m
		}
	}
	return members
}
