package trust

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxRemembered bounds the credentials that are kept as checked. Past it, they are
// checked, or asked for, again.
const maxRemembered = 1 << 16

// CommunityConfig is what [NewCommunity] needs.
type CommunityConfig struct {
	Admins []PublicKey
	// CryptoPrefix, if set, holds the members' crypto-EIDs.
	CryptoPrefix netip.Prefix
	// Key and Credential are this node's.
	Key        PrivateKey
	Credential Credential
}

// A Community is one node's view of a network whose members each have a key and a
// grant. It is safe for concurrent use.
type Community struct {
	admins       []PublicKey
	cryptoPrefix netip.Prefix
	key          PrivateKey
	credential   Credential
	self         *Member

	mu          sync.RWMutex
	admitted    map[Credential]*Member
	heard       map[wire.XTRID]*Member // by the credential that each last showed
	revocations []Revocation           // in the order of their coming
	barred      map[wire.XTRID]bool
	digest      Digest
}

// A Member is a node whose credential holds.
type Member struct {
	Grant
	ID         wire.XTRID
	Credential Credential

	implied []wire.EID   // its name and its crypto-EID
	chain   []wire.XTRID // its own key, and those of the admins on whom it depends
}

// NewCommunity fails unless the node's own credential holds.
func NewCommunity(config CommunityConfig) (*Community, error) {
	c := &Community{
		admins: config.Admins, cryptoPrefix: config.CryptoPrefix, key: config.Key, credential: config.Credential,
		admitted: map[Credential]*Member{}, heard: map[wire.XTRID]*Member{}, barred: map[wire.XTRID]bool{},
	}
	var err error
	if c.self, err = c.Admit(config.Credential); err != nil {
		return nil, errors.New("none of the admins has signed this grant")
	}
	if config.Key.IsZero() || c.self.Key != config.Key.Public() {
		return nil, errors.New("this grant is for another node key")
	}
	return c, nil
}

// Self returns this node.
func (c *Community) Self() *Member { return c.self }

// CryptoPrefix returns the prefix of the crypto-EIDs; the zero Prefix if there are none.
func (c *Community) CryptoPrefix() netip.Prefix { return c.cryptoPrefix }

// Admit checks a credential's signatures. It does not ask whether it is revoked.
func (c *Community) Admit(credential Credential) (*Member, error) {
	c.mu.RLock()
	m := c.admitted[credential]
	c.mu.RUnlock()
	if m != nil {
		return m, nil
	}
	chain, err := credential.chain()
	if err != nil {
		return nil, ErrNotMember
	}
	m = &Member{Grant: chain[0].Grant, ID: chain[0].Key.ID(), Credential: credential, implied: []wire.EID{wire.NameEID(0, chain[0].Name)}}
	issuers := c.admins
	for _, g := range slices.Backward(chain) {
		if !signedByAny(issuers, purposeGrant, g.body, g.signature) {
			return nil, ErrNotMember
		}
		if m.chain, issuers = append(m.chain, g.Key.ID()), nil; g.Admin {
			issuers = []PublicKey{g.Key}
		}
	}
	if c.cryptoPrefix.IsValid() {
		m.implied = append(m.implied, wire.HostEID(0, m.Key.CryptoEID(c.cryptoPrefix)))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.admitted) >= maxRemembered {
		clear(c.admitted)
	}
	c.admitted[credential] = m
	return m, nil
}

func signedByAny(keys []PublicKey, p purpose, data, signature []byte) bool {
	return slices.ContainsFunc(keys, func(key PublicKey) bool { return key.verify(p, data, signature) })
}

func (c *Community) remember(m *Member) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.heard) >= maxRemembered {
		clear(c.heard)
	}
	c.heard[m.ID] = m
}

func (c *Community) member(id wire.XTRID) *Member {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.heard[id]
}

// MayClaim reports whether the member may register an EID. Any may join a group.
func (m *Member) MayClaim(eid wire.EID) bool {
	covers := func(granted wire.EID) bool { return granted.Covers(eid) }
	return eid.AsGroup().Kind() == wire.KindGroup || !IsHashEID(eid) && (slices.ContainsFunc(m.EIDs, covers) || slices.ContainsFunc(m.implied, covers))
}
