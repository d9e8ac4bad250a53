package names

import (
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxOnCard keeps a signed card within one packet.
const maxOnCard = 4

// A card marks a record as a node's own name. It is an unusable locator whose address is
// JSON text in a Distinguished Name, which more decoders can show than a JSON LCAF.
type card struct {
	Node *cardFields `json:"node"`
}

// What a grant or the store tells is left out.
type cardFields struct {
	Name string     `json:"name,omitempty"`
	ID   string     `json:"id,omitempty"`
	EIDs []wire.EID `json:"eids,omitempty"`
}

// A Registry says how much a node must register to be found.
type Registry struct {
	Sharded   bool             // as in a pull system
	Community *trust.Community // or nil
}

// EIDs returns those under which a node registers its card.
func (r Registry) EIDs(self Node) []wire.EID {
	if self.Name == "" {
		return nil
	}
	eids := []wire.EID{wire.NameEID(0, self.Name)}
	if r.Sharded && r.Community == nil { // in a community, a mapping comes with its owner's name
		for _, address := range onCard(self) {
			eids = append(eids, reverseEID(address))
		}
	}
	return eids
}

func onCard(n Node) []wire.EID { return n.Addresses[:min(len(n.Addresses), maxOnCard)] }

// reverseEID has no dots, since each would cost a look-up of the name before it.
func reverseEID(address wire.EID) wire.EID {
	return wire.NameEID(address.Instance(), "@"+strings.ReplaceAll(address.Prefix().Addr().String(), ".", "-"))
}

// Card returns a node's.
func (r Registry) Card(self Node) wire.Locator {
	var fields cardFields
	if r.Sharded {
		if fields.EIDs = onCard(self); r.Community == nil {
			fields.Name, fields.ID = self.Name, self.ID.String()
		}
	}
	document, _ := json.Marshal(card{&fields}) // an EID always encodes
	return wire.Locator{Priority: wire.Unusable, MulticastPriority: wire.Unusable, Address: wire.Name(document)}
}

func fieldsOn(l wire.Locator) *cardFields {
	var c card
	if carried, ok := l.Address.(wire.Name); !ok || json.Unmarshal([]byte(carried), &c) != nil {
		return nil
	}
	return c.Node
}

// IsCard reports whether a locator is one.
func IsCard(l wire.Locator) bool { return fieldsOn(l) != nil }

// read returns the node whose card is in a record that has been checked.
func (r Registry) read(rec wire.Record) (Node, bool) {
	i := slices.IndexFunc(rec.Locators, IsCard)
	if i < 0 || rec.EID.Kind() != wire.KindName {
		return Node{}, false
	}
	fields := fieldsOn(rec.Locators[i])
	n := Node{Name: rec.EID.Name(), RLOCs: rec.RLOCs(), Addresses: slices.DeleteFunc(fields.EIDs, func(eid wire.EID) bool { return !isAddress(eid) })}
	if n.Addresses = onCard(n); r.Community != nil {
		owner := r.ownerOf(rec)
		if owner == nil || owner.Name != n.Name {
			return Node{}, false
		}
		n.ID, n.Addresses = owner.ID, slices.DeleteFunc(n.Addresses, func(eid wire.EID) bool { return !owner.MayClaim(eid) })
		return n, IsLabel(n.Name)
	}
	if id, _ := hex.DecodeString(fields.ID); len(id) == len(n.ID) {
		n.ID = wire.XTRID(id)
	}
	if strings.HasPrefix(n.Name, "@") {
		n.Name = fields.Name
	}
	return n, IsLabel(n.Name)
}

func (r Registry) ownerOf(rec wire.Record) *trust.Member {
	for _, credential := range wire.AnnexCredential.In(rec) {
		if member, err := r.Community.Admit(trust.Credential(credential)); err == nil {
			return member
		}
	}
	return nil
}

func isAddress(eid wire.EID) bool { return eid.IsHost() && eid == eid.AsGroup() }

// AddressesAmong returns the EIDs that are one host's address.
func AddressesAmong(eids []wire.EID) []wire.EID {
	return slices.DeleteFunc(slices.Clone(eids), func(eid wire.EID) bool { return !isAddress(eid) })
}
