package decent

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/lisp-decent/lisp-decent/decent/trust"
)

// memberMark, "dcnt", starts the Site-ID of every member. The other half is a
// hash of its system's name. By the mark a server tells a member, who reaches the
// other servers itself, from an outside router, whose mappings it must carry.
const memberMark = 0x64636e74

// A membership is the mapping system that a server belongs to; none if it is zero.
type membership struct {
	name   string
	siteID uint64
}

func (m *membership) String() string {
	if m.name == "" {
		return "none (a stand-alone server, or a provider's client)"
	}
	return m.name
}

func claimsMembership(siteID uint64) bool { return siteID>>32 == memberMark }

func (s *Server) isMember() bool { return s.membership.Load().siteID != 0 }

// SetMembership names the mapping system of which this node is a member. Nodes
// take each other for members only if they give the same name.
func (s *Server) SetMembership(name string) {
	sum := sha256.Sum256([]byte(name))
	s.membership.Store(&membership{name, memberMark<<32 | uint64(binary.BigEndian.Uint32(sum[:]))})
}

// credentials are what a node shows to the servers of one mapping system.
type credentials struct {
	domain *trust.Domain
	scheme trust.Scheme
	secure bool    // look-ups use LISP-SEC
	server *Server // this node's own in that system, if it is a member
}

func (c credentials) siteID() uint64 {
	if c.server == nil {
		return 0
	}
	return c.server.membership.Load().siteID
}

// takesNotes reports whether the servers are sure to be nodes like this one.
func (c credentials) takesNotes() bool { return c.server != nil && c.scheme.IsStandard() }

func (s *Server) credentials() credentials {
	return credentials{s.config.Domain, s.config.Scheme, s.config.Scheme.IsStandard(), s}
}

func (s *Server) members() signer { return signer{domain: s.config.Domain, scheme: s.config.Scheme} }
