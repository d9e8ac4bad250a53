// Package ddt is the delegation tree of RFC 8111: the node that gives referrals, the
// Map-Server at a leaf, and the resolver that walks down from a root. A [Tree] wraps
// a node's own mapping system, so any kind of system can be a leaf.
package ddt

import (
	"context"
	"crypto/rsa"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Node is a member of a referral set.
type Node struct {
	Addr netip.Addr
	Keys []PublicKey
}

// A Delegation hands a prefix to other nodes. Outside the authoritative prefixes it
// is a hint.
type Delegation struct {
	Prefix     wire.EID
	Nodes      []Node
	MapServers bool
}

// A Link is another network with which this one shares a key.
type Link struct {
	EIDs   []wire.EID
	Domain *trust.Domain
}

// Covers reports whether an EID is the other network's.
func (l Link) Covers(eid wire.EID) bool {
	return slices.ContainsFunc(l.EIDs, func(prefix wire.EID) bool { return prefix.Covers(eid) })
}

// Config is a node's place in a tree.
type Config struct {
	Authoritative []wire.EID
	Delegations   []Delegation
	// Peers are the other Map-Servers of the authoritative prefixes, and Complete
	// says that there are no more.
	Peers    []netip.Addr
	Complete bool
	// Keys sign this node's referrals. RevokedKeys only announce their own end.
	Keys, RevokedKeys []*rsa.PrivateKey

	// Roots is where look-ups start. With TrustAnchors, every referral must be signed.
	Roots        []netip.Addr
	TrustAnchors []PublicKey
	// Resolve is the prefixes that are looked up in the tree, less those in Own.
	// If it is empty, that is all for which the node's own store has no mapping.
	Resolve, Own []wire.EID

	// Domain seals the node's requests, except for the EIDs of Links.
	Domain *trust.Domain
	Links  []Link
}

// A Tree is a node's mapping system, extended by a delegation tree.
type Tree struct {
	decent.System
	server       *decent.Server
	node         *node
	resolver     *resolver
	resolve, own store.Table[struct{}]
}

var _ decent.Tree = (*Tree)(nil)

// New joins a server, which serves this system, to a tree.
func New(server *decent.Server, system decent.System, config Config) *Tree {
	t := &Tree{System: system, server: server, node: newNode(server.Endpoint(), config), resolver: newResolver(server.Endpoint(), config)}
	for _, eid := range config.Resolve {
		t.resolve.Set(eid, struct{}{})
	}
	for _, eid := range config.Own {
		t.own.Set(eid, struct{}{})
	}
	server.SetTree(t)
	return t
}

// Covers implements [decent.Tree].
func (t *Tree) Covers(eid wire.EID) bool {
	_, covered := t.scope(eid)
	return covered
}

// scope returns the length of the prefix around an EID within which the tree is
// believed, so that another network cannot claim this one's addresses.
func (t *Tree) scope(eid wire.EID) (bits int, covered bool) {
	host := store.FirstHost(eid)
	if _, own := t.own.Match(host); own || eid.Kind() != wire.KindIP || len(t.resolver.root.nodes) == 0 {
		return 0, false
	}
	local := t.server.Store().Lookup(store.Query{EID: host})
	if t.resolve.Len() == 0 {
		return local.Block.Bits(), len(local.Mappings) == 0
	}
	for widest := range t.resolve.Covering(host) {
		bits, covered = max(widest.Bits(), t.own.Hole(host).Bits()), true
	}
	return bits, covered
}

// Resolve implements [decent.System].
func (t *Tree) Resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	bits, covered := t.scope(eid)
	if !covered {
		return t.System.Resolve(ctx, eid)
	}
	answer, err := t.resolver.resolve(ctx, eid)
	return answer.Clip(eid, bits), err
}

// Relay implements [decent.Tree]. The Map-Server or the ETR answers the ITR itself;
// only a "no" comes from here, and a failure is met with silence (RFC 8111 §7.3.2).
func (t *Tree) Relay(ctx context.Context, request *decent.Request) {
	if end, err := t.resolver.relay(ctx, request); err == nil && end.negative() {
		bits, _ := t.scope(request.EID)
		request.Reply(end.denial().Clip(request.EID, bits))
	}
}

// Refer implements [decent.Tree].
func (t *Tree) Refer(ctx context.Context, request *decent.Request) { t.node.refer(ctx, request) }
