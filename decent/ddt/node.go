package ddt

import (
	"context"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ttls is each action's, in minutes (RFC 8111 §6.4).
var ttls = map[wire.ReferralAction]wire.TTL{
	wire.NodeReferral: 1440, wire.MSReferral: 1440, wire.MSAck: 1440, wire.MSNotRegistered: 1, wire.DelegationHole: 15, wire.NotAuthoritative: 0,
}

// A node gives referrals (RFC 8111 §7.1), and is a Map-Server for the rest of its
// authoritative prefixes (§7.2).
type node struct {
	authoritative store.Table[wire.EID]
	delegations   store.Table[Delegation]
	servers       []Node // this one and its peers
	complete      bool
	signer        *signer
}

func newNode(endpoint *decent.Endpoint, config Config) *node {
	n := &node{complete: config.Complete, signer: &signer{keys: config.Keys, revoked: config.RevokedKeys}}
	for _, eid := range config.Authoritative {
		n.authoritative.Set(eid, eid)
	}
	for _, d := range config.Delegations {
		n.delegations.Set(d.Prefix, d)
	}
	for _, addr := range slices.Concat(endpoint.RLOCs(), config.Peers) {
		if !slices.ContainsFunc(n.servers, func(other Node) bool { return other.Addr == addr }) {
			n.servers = append(n.servers, Node{Addr: addr})
		}
	}
	return n
}

func (n *node) refer(ctx context.Context, request *decent.Request) {
	ref, err := n.referral(ctx, request)
	if err != nil {
		return // silence sends the resolver to a peer
	}
	ref.TTL = ttls[ref.Action]
	// A message each, since with their keys and signatures two would not fit one packet.
	for _, each := range n.signer.sign(ref, n.servers[0].Addr) {
		request.Respond(&wire.MapReferral{Nonce: request.Nonce, Referrals: []wire.Referral{each}})
	}
}

func (n *node) referral(ctx context.Context, request *decent.Request) (wire.Referral, error) {
	eid := request.EID
	within, authoritative := n.authoritative.Match(eid)
	if d, delegated := n.delegations.Match(store.FirstHost(eid)); delegated && (!authoritative || within.Covers(d.Prefix)) {
		ref := wire.Referral{EID: d.Prefix, Action: wire.NodeReferral, Authoritative: authoritative, Locators: locators(d.Nodes)}
		if d.MapServers {
			ref.Action = wire.MSReferral
		}
		return ref, nil
	}
	if !authoritative {
		return wire.Referral{EID: eid, Action: wire.NotAuthoritative, Incomplete: true}, nil
	}
	rec, err := request.Serve(ctx, n.undelegated(eid, within))
	ref := wire.Referral{EID: rec.EID, Action: wire.MSAck, Authoritative: true, Incomplete: !n.complete, Locators: locators(n.servers)}
	switch {
	case !rec.Negative():
	case rec.TTL <= ttls[wire.MSNotRegistered]:
		ref.Action = wire.MSNotRegistered
	default:
		ref = wire.Referral{EID: rec.EID, Action: wire.DelegationHole, Authoritative: true}
	}
	return ref, err
}

// undelegated returns the length of the widest prefix around an EID that lies within
// an authoritative one, and is clear of its delegations.
func (n *node) undelegated(eid, within wire.EID) int {
	var inside store.Table[struct{}]
	if _, hinted := n.delegations.Match(within); !hinted {
		return max(within.Bits(), n.delegations.Hole(eid).Bits())
	}
	for prefix := range n.delegations.Inside(within) { // the hint around it must not count
		inside.Set(prefix, struct{}{})
	}
	return max(within.Bits(), inside.Hole(eid).Bits())
}

func locators(nodes []Node) []wire.Locator {
	var all []wire.Locator
	for _, n := range nodes {
		var address wire.Address = wire.IP{Addr: n.Addr}
		if len(n.Keys) > 0 {
			address = securityKey(n.Keys, false, address)
		}
		all = append(all, wire.Locator{Reachable: true, Address: address})
	}
	return all
}
