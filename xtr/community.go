package xtr

import (
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// CommunityStatus is a node's standing in its community.
type CommunityStatus struct {
	Name      string     `json:"name"` // in its grant
	PublicKey string     `json:"public_key"`
	Granted   []wire.EID `json:"granted"`
	Admin     bool       `json:"admin"`
	Revoked   []Identity `json:"revoked"`
}

// An Identity names a member of a community.
type Identity struct {
	Name  string `json:"name"`
	XTRID string `json:"xtr_id"`
}

// A signingSystem signs what is registered through it.
type signingSystem struct {
	decent.System
	server *decent.Server
}

func (s signingSystem) Register(reg store.Registration) { s.System.Register(s.server.Sign(reg)) }

// registerKey registers a member's key under its Hash-EID.
func (n *engine) registerKey() {
	if community := n.keys.network.Community(); community != nil && community.CryptoPrefix().IsValid() {
		reg := n.endpoint.Registration(wire.EID{})
		reg.Record = community.Self().Key.HashRecord(community.CryptoPrefix(), reg.Record.TTL)
		n.signing().Register(reg)
	}
}

// Revoke bars a key on this node, saves that, and passes it on to the others.
func (n *Node) Revoke(revocation trust.Revocation) error {
	return n.engine.Load().endpoint.Revoke(revocation)
}

func (n *engine) applyRevocations(c *CommunityConfig) {
	if c == nil || len(c.Revoked) == 0 {
		return
	}
	var all []trust.Revocation
	for _, each := range c.Revoked {
		all = append(all, each.Revocation)
	}
	if err := n.endpoint.Revoke(all...); err != nil {
		n.options.Log.Warn("a revocation in the configuration is not in force", "error", err)
	}
}

func (n *engine) communityStatus() *CommunityStatus {
	community := n.keys.network.Community()
	if community == nil {
		return nil
	}
	self := community.Self()
	_, admin := n.config.Community.Admin()
	s := &CommunityStatus{Name: self.Name, PublicKey: self.Key.String(), Granted: orEmpty(self.EIDs), Admin: admin, Revoked: []Identity{}}
	for _, r := range community.Revocations() {
		id, name := r.Subject()
		s.Revoked = append(s.Revoked, Identity{name, id.String()})
	}
	return s
}

// ownersOf returns the members whose credentials came with a record that has been checked.
func ownersOf(rec wire.Record) (owners []Identity) {
	for _, credential := range wire.AnnexCredential.In(rec) {
		grant := trust.Credential(credential).Grant()
		owners = append(owners, Identity{grant.Name, grant.Key.ID().String()})
	}
	return owners
}
