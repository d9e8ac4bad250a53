package xtr

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
)

// CommunityConfig is the section [community], for a network whose members each have
// a key of their own and an admin's grant.
type CommunityConfig struct {
	Admins       []trust.PublicKey
	CryptoPrefix netip.Prefix
	NodeKey      trust.PrivateKey
	Grant        trust.Credential
	// AdminKey is the private half of one of Admins. A running node does not need it.
	AdminKey trust.PrivateKey

	Invited []InvitedConfig
	Revoked []RevokedConfig
}

// InvitedConfig is a section [[community.invited]]: an admin's record of one invitation.
type InvitedConfig struct {
	Name      string
	PublicKey trust.PublicKey
	EIDs      []wire.EID
}

// RevokedConfig is a section [[community.revoked]].
type RevokedConfig struct{ Revocation trust.Revocation }

func (c *CommunityConfig) settings() []setting {
	return []setting{
		list("admins", &c.Admins, trust.ParsePublicKey),
		value("crypto-prefix", &c.CryptoPrefix, parsePrefix),
		namedSecret("node-key", &c.NodeKey, trust.ParsePrivateKey),
		value("grant", &c.Grant, trust.ParseCredential),
		namedSecret("admin-key", &c.AdminKey, trust.ParsePrivateKey),
		sections("community.invited", &c.Invited, InvitedConfig{}, func(i *InvitedConfig) []setting {
			return []setting{text("name", &i.Name), value("public-key", &i.PublicKey, trust.ParsePublicKey), list("eids", &i.EIDs, wire.ParseEID)}
		}),
		sections("community.revoked", &c.Revoked, RevokedConfig{}, func(r *RevokedConfig) []setting {
			return []setting{value("revocation", &r.Revocation, trust.ParseRevocation)}
		}),
	}
}

// Admin returns the key with which this node may invite and revoke, if it has one.
func (c *CommunityConfig) Admin() (trust.Admin, bool) {
	if !c.AdminKey.IsZero() {
		return trust.Admin{Key: c.AdminKey}, true
	}
	return trust.Admin{Key: c.NodeKey, Credential: c.Grant}, c.Grant.Grant().Admin
}

// community returns nil if the node is in none.
func (c *Config) community() (*trust.Community, error) {
	s := c.Community
	if s == nil {
		return nil, nil
	}
	return trust.NewCommunity(trust.CommunityConfig{Admins: s.Admins, CryptoPrefix: s.CryptoPrefix, Key: s.NodeKey, Credential: s.Grant})
}

func (v validator) communitySection(c *CommunityConfig, skipSecrets bool) {
	const join = `it is missing; "decent up --join" or "decent up --new" writes this section`
	v.require(v.System() == SystemPush || v.System() == SystemPull && v.Pull.Auth.IsStandard(), "community", "a community needs [push], or [pull] with the default auth")
	v.require(len(c.Admins) > 0, "community.admins", join)
	v.require(c.Grant != "", "community.grant", join)
	if p := c.CryptoPrefix; p.IsValid() {
		v.require(p.Addr().Is6() && p.Bits()%16 == 0 && p.Bits() <= 64, "community.crypto-prefix", `write an IPv6 prefix of 16, 32, 48 or 64 bits, such as "fd00:77::/48"`)
	}
	for i, invited := range c.Invited {
		v.require(invited.PublicKey != trust.PublicKey{}, tomlfile.Element("community.invited", i)+".public-key", "it is missing; restore the line, or remove this section")
	}
	if skipSecrets || len(c.Admins) == 0 || c.Grant == "" {
		return
	}
	const alone = "it must differ from the network's key, which in a community opens nothing by itself"
	for i, site := range v.Sites {
		v.require(!site.Key.Equal(v.Key), tomlfile.Element("site", i)+".key", alone)
	}
	v.require(v.Provider == nil || !v.Provider.Key.IsZero() && !v.Provider.Key.Equal(v.Key), "provider.key", alone)
	v.require(c.AdminKey.IsZero() || slices.Contains(c.Admins, c.AdminKey.Public()), "community.admin-key", "its public half is not in admins")
	if c.NodeKey.IsZero() {
		v.complain("community.node-key", join)
	} else if _, err := v.community(); err != nil {
		v.complain("community.grant", err.Error()+"; restore the line, or join again with a new invitation")
	}
}

// grantProblems reports the EIDs that other members will refuse. They do not stop the
// node, whose other EIDs work.
func (c *Config) grantProblems() (problems []decent.Problem) {
	community, err := c.community()
	if community == nil || err != nil {
		return nil
	}
	claimed := c.EIDs
	for _, site := range c.Sites {
		claimed = slices.Concat(claimed, site.EIDs)
	}
	for _, eid := range claimed {
		if !community.Self().MayClaim(eid) {
			problems = append(problems, decent.Problem{
				Code: "eid-not-granted", Message: fmt.Sprintf("%v is outside this node's grant, so no member accepts it", eid),
				Fix: `remove it, or ask an admin for a new invitation that has it ("decent invite --eid")`,
			})
		}
	}
	return problems
}
