package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/token"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// maxSeeds is how many members' addresses a token has, any one of which is enough.
const maxSeeds = 6

// An inviter is an admin's view of its network, while it makes one invitation.
type inviter struct {
	config xtr.Config
	node   xtr.Client
	status *xtr.Status // nil if the node is not running
}

func newInviteCommand(file *string) *cobra.Command {
	var eids, seeds []string
	var grant trust.Grant
	cmd := &cobra.Command{
		Use:     "invite NAME",
		Short:   "Print a token with which one node can join this network",
		Example: "  decent invite laptop\n  decent invite office --eid 10.77.200.0/24\n  decent invite second --admin",
		Args:    oneName,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if grant.Name, err = nodeName(args[0]); err != nil {
				return err
			}
			for _, text := range eids {
				eid, err := wire.ParseEID(text)
				if err != nil {
					return err
				}
				grant.EIDs = append(grant.EIDs, eid)
			}
			var inv token.Invitation
			var text string
			err = amendConfig(*file, func(config xtr.Config) (record string, err error) {
				if inv, record, err = newInviter(cmd.Context(), config).invite(cmd.Context(), grant, seeds); err == nil {
					text, err = inv.Token()
				}
				return record, err
			})
			if err != nil {
				return err
			}
			cmd.PrintErrf("%s gets %s. The token is its secret key, so send it privately. There, run: decent up --join TOKEN\n", grant.Name, addresses(inv.EIDs))
			_, err = fmt.Fprintln(cmd.OutOrStdout(), text)
			return err
		},
	}
	cmd.Flags().StringArrayVar(&eids, "eid", nil, "an address, or a `prefix` behind the node, to grant; repeat it for each (default: the next free address)")
	cmd.Flags().StringSliceVar(&seeds, "seed", nil, "the `address` or DNS name of a member to join through (default: this node and a few others)")
	cmd.Flags().BoolVar(&grant.Admin, "admin", false, "let the node invite and revoke too")
	return cmd
}

func oneName(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("give one node's name, as in: %s laptop", cmd.CommandPath())
	}
	return nil
}

func adminOf(config xtr.Config) (trust.Admin, error) {
	if config.Community == nil {
		return trust.Admin{}, errors.New(`this network has a shared key and no admins: to add a node give it the key, and to remove one change the key; "decent up --new" makes a network that has invitations`)
	}
	admin, ok := config.Community.Admin()
	if !ok {
		return admin, errors.New("this node is not an admin; run this on one that is")
	}
	return admin, nil
}

func newInviter(ctx context.Context, config xtr.Config) inviter {
	v := inviter{config: config, node: xtr.Client{StateDir: config.StateDir}}
	if status, err := v.node.Status(ctx); err == nil {
		v.status = &status
	}
	return v
}

// invite returns the invitation, and the section that records it.
func (v inviter) invite(ctx context.Context, grant trust.Grant, seeds []string) (inv token.Invitation, record string, err error) {
	admin, err := adminOf(v.config)
	if err != nil {
		return inv, "", err
	}
	if len(v.holders(ctx, grant.Name)) > 0 {
		return inv, "", fmt.Errorf(`the network has a node named %s; choose another name, or run "decent revoke %[1]s" first`, grant.Name)
	}
	if grant.EIDs, err = v.allot(ctx, grant); err != nil {
		return inv, "", err
	}
	if inv, err = v.network(seeds); err != nil {
		return inv, "", err
	}
	key, err := admit(&inv, admin, grant)
	t := new(tomlText)
	t.line("[[community.invited]]")
	t.text("name", grant.Name)
	t.text("public-key", key.String())
	writeList(t, "eids", grant.EIDs)
	return inv, t.String(), err
}

// holders returns the xTR-IDs that have a name and are not revoked: by this admin's
// own record, and by the mapping system's.
func (v inviter) holders(ctx context.Context, name string) (ids []string) {
	c := v.config.Community
	if own := c.Grant.Grant(); own.Name == name {
		ids = append(ids, own.Key.ID().String())
	}
	for _, invited := range c.Invited {
		if invited.Name == name {
			ids = append(ids, invited.PublicKey.ID().String())
		}
	}
	for _, owner := range v.lookup(ctx, wire.NameEID(0, name)).Owners {
		ids = append(ids, owner.XTRID)
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), v.isRevoked)
}

func (v inviter) isRevoked(id string) bool {
	return slices.ContainsFunc(v.config.Community.Revoked, func(r xtr.RevokedConfig) bool {
		revoked, _ := r.Revocation.Subject()
		return revoked.String() == id
	}) || v.status != nil && v.status.Community != nil && slices.ContainsFunc(v.status.Community.Revoked, func(r xtr.Identity) bool { return r.XTRID == id })
}

func (v inviter) lookup(ctx context.Context, eid wire.EID) (result xtr.LookupResult) {
	if v.status != nil {
		result, _ = v.node.Lookup(ctx, eid) // then this admin's own record must do
	}
	return result
}

// allot checks the EIDs that were asked for, and adds an IPv4 address if they have none.
func (v inviter) allot(ctx context.Context, grant trust.Grant) ([]wire.EID, error) {
	c := v.config
	for _, eid := range grant.EIDs {
		if eid.Kind() != wire.KindIP || !slices.ContainsFunc(c.Overlay, func(prefix wire.EID) bool { return prefix.Covers(eid) }) {
			return nil, fmt.Errorf("%v is outside the overlay (%s); choose a prefix inside it, or first add this one to overlay on every node", eid, join(c.Overlay))
		}
		// Two nodes may serve one subnet, but nobody is granted another's own address.
		if holder, taken := v.holderOf(func(held wire.EID) bool { return held.IsHost() && eid.Covers(held) }, false); taken {
			return nil, fmt.Errorf("%v has the address of %s; choose another", eid, holder)
		}
	}
	i := slices.IndexFunc(c.Overlay, func(prefix wire.EID) bool { return prefix.Prefix().Addr().Is4() })
	if i < 0 || slices.ContainsFunc(grant.EIDs, wire.EID.IsHost) {
		return grant.EIDs, nil
	}
	overlay := c.Overlay[i]
	for addr := range candidates(overlay.Prefix(), c.EIDs, grant.Admin) {
		host := wire.HostEID(overlay.Instance(), addr)
		_, taken := v.holderOf(func(held wire.EID) bool { return held.Covers(host) }, true)
		if !taken && !slices.ContainsFunc(grant.EIDs, host.Overlaps) && !v.lookup(ctx, host).Mapped {
			return append([]wire.EID{host}, grant.EIDs...), nil
		}
	}
	return nil, fmt.Errorf("%v has no free address; give one with --eid", overlay)
}

func (v inviter) holderOf(matches func(wire.EID) bool, evenRevoked bool) (string, bool) {
	for _, invited := range v.config.Community.Invited {
		if slices.ContainsFunc(invited.EIDs, matches) && (evenRevoked || !v.isRevoked(invited.PublicKey.ID().String())) {
			return invited.Name, true
		}
	}
	return "this node", slices.ContainsFunc(v.config.EIDs, matches)
}

// candidates yields an overlay's addresses. An admin counts up from its own, and puts
// a new admin in another /24, so that two who cannot see each other's lists rarely meet.
func candidates(overlay netip.Prefix, own []wire.EID, forAdmin bool) func(func(netip.Addr) bool) {
	start := overlay.Addr()
	if i := slices.IndexFunc(own, func(eid wire.EID) bool { return eid.IsHost() && overlay.Contains(eid.Prefix().Addr()) }); i >= 0 {
		start = own[i].Prefix().Addr()
	}
	if blocks := 1 << min(max(24-overlay.Bits(), 0), 8); forAdmin && blocks > 1 {
		bytes, base := start.As4(), overlay.Addr().As4()
		bytes[2], bytes[3] = base[2]+byte((int(bytes[2]-base[2])+1+rand.IntN(blocks-1))%blocks), 0
		start = netip.AddrFrom4(bytes)
	}
	return func(yield func(netip.Addr) bool) {
		for addr := start.Next(); addr != start; addr = addr.Next() {
			if !overlay.Contains(addr) {
				if addr = overlay.Addr(); addr == start {
					return
				}
			}
			if last := addr.As4()[3]; last != 0 && last != 255 && !yield(addr) {
				return
			}
		}
	}
}

// network returns the part of an invitation that all members have in common.
func (v inviter) network(seeds []string) (token.Invitation, error) {
	c := v.config
	inv := token.Invitation{Network: c.Network, Key: c.Key.Reveal(), KeyID: c.KeyID, Overlay: c.Overlay, Clear: c.Tunnel.Encryption == xtr.EncryptionOff, CryptoPrefix: c.Community.CryptoPrefix}
	if prefix := wire.PrefixEID(0, inv.CryptoPrefix); inv.CryptoPrefix.IsValid() && !slices.ContainsFunc(c.Overlay, func(p wire.EID) bool { return p.Covers(prefix) }) {
		inv.Overlay = append(slices.Clone(c.Overlay), prefix) // this host has no IPv6
	}
	for _, admin := range c.Community.Admins {
		inv.Admins = append(inv.Admins, admin.String())
	}
	if p := c.Pull; c.Push == nil {
		inv.Pull = &token.Pull{
			Suffix: p.Suffix, Modulus: p.Modulus, Hash: p.Hash.String(), HashMask: p.HashMask,
			LookupLengths: p.LookupLengths, DNSServers: p.DNSServers, DNSSEC: p.DNSSEC, Servers: p.Servers, Replicas: p.Replicas,
		}
		return inv, nil
	}
	inv.Push = &token.Push{Group: c.Push.Group.String(), Seeds: seeds, Multicast: c.Push.Transport == xtr.TransportMulticast}
	if len(seeds) == 0 {
		inv.Push.Seeds = v.seeds()
	}
	if len(inv.Push.Seeds) == 0 && !inv.Push.Multicast {
		return inv, errors.New(`no address is known to join through; start this node with "decent up", or give one with --seed`)
	}
	return inv, nil
}

func (v inviter) seeds() (seeds []string) {
	add := func(seed fmt.Stringer) {
		if len(seeds) < maxSeeds && !slices.Contains(seeds, seed.String()) {
			seeds = append(seeds, seed.String())
		}
	}
	own, others := v.config.RLOCs, []netip.Addr{}
	if v.status != nil && v.status.Push != nil {
		if own = v.status.RLOCs; v.status.NAT.Hidden { // its own are good only on its LAN
			own = slices.Concat(v.status.NAT.Relays, own)
		}
		for _, member := range v.status.Push.Members {
			others = append(others, slices.DeleteFunc(member.RLOCs, wire.IsNodeRLOC)...)
		}
	} else if len(own) == 0 {
		own, _ = v.config.FindRLOCs() // without any, the configured seeds must do
	}
	for _, locator := range v.config.Locators {
		if locator.Public.IsValid() {
			add(locator.Public)
		}
	}
	for _, rloc := range own {
		add(rloc)
	}
	for _, seed := range v.config.Push.Seeds {
		add(seed)
	}
	for _, rloc := range others {
		add(rloc)
	}
	return seeds
}
