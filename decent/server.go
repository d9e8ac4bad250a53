package decent

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Site is a LISP router that is not a member, but may use this node as its
// Map-Server and Map-Resolver.
type Site struct {
	Name string
	Key  trust.Key
	EIDs []wire.EID // it may register these, and anything inside them
	// Legacy allows the habits of RFC 6830: SHA-1, and nonces in any order.
	Legacy bool
}

// ServerConfig is the policy of a [Server].
type ServerConfig struct {
	// Key is the members' shared key; with none, there are no members.
	Key trust.Key
	// Scheme is what this node sends to other members. It accepts both that and
	// the standard one.
	Scheme trust.Scheme
	// Overlay is the IP prefixes that members may register; any, if it is empty.
	Overlay []wire.EID
	Sites   []Site
	// LookupsFrom, unless it is empty, is the only sources besides members and
	// sites whose look-ups are answered.
	LookupsFrom []netip.Prefix
	// LookupRate limits the look-ups of each source in a second; 0 does not.
	LookupRate int
	// Core marks the second server of a node, whose system only holds member
	// lists (RFC 9962 §4.4). Make it first, so that it has first pick of packets.
	Core bool
}

// A Role is what a [System] tells its node's [Server].
type Role struct {
	// System resolves what the store cannot, and carries outside routers' mappings.
	System System
	// Vouch says how far the store can be believed about an EID: within the
	// prefix of minBits around it, and only if it has had time to fill.
	Vouch func(eid wire.EID) (minBits int, settled bool)
	// Heard, if set, is called when a member registers. With hello, it has asked
	// for this node's registrations in return.
	Heard func(member netip.Addr, hello bool)
}

// A Server is a Map-Server and Map-Resolver (RFC 9301 §8).
type Server struct {
	endpoint *Endpoint
	config   ServerConfig
	role     Role
	tree     Tree // or nil
	store    store.Store
	// space is all that is configured to be registered, with the sites that may.
	space       store.Table[[]*Site]
	membership  atomic.Pointer[membership]
	registrants *registrants
	notifier    *notifier
	publisher   *publisher
	etrs        *Requester // asks ETRs that answer for themselves

	lookups     limiter[netip.Addr]
	forwards    limiter[uint64] // by nonce
	resolving   singleflight.Group
	resolverCap chan struct{}

	refused, foreigners, unlisted sightings

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	work   sync.WaitGroup
}

// maxResolving bounds the look-ups that a server makes for others at one time.
const maxResolving = 1024

// NewServer adds a server to an endpoint. Hand it to a [System] before the
// endpoint starts.
func NewServer(endpoint *Endpoint, config ServerConfig) *Server {
	s := &Server{
		endpoint:    endpoint,
		config:      config,
		notifier:    newNotifier(endpoint),
		etrs:        newRequester(endpoint, credentials{}, false),
		lookups:     limiter[netip.Addr]{limit: config.LookupRate, period: time.Second},
		forwards:    limiter[uint64]{limit: maxForwards, period: forwardPeriod},
		resolverCap: make(chan struct{}, maxResolving),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.registrants = newRegistrants(endpoint.config.Storage, s.Section("registrants"), s.Section("site-nonces"))
	s.publisher = newPublisher(s)
	s.membership.Store(new(membership))
	for _, eid := range config.Overlay {
		s.space.Set(eid, nil)
	}
	for i := range config.Sites {
		for _, eid := range config.Sites[i].EIDs {
			sites, _ := s.space.Get(eid)
			s.space.Set(eid, append(sites, &config.Sites[i]))
		}
	}
	endpoint.handlers = append(endpoint.handlers, s.handle)
	return s
}

// Serve gives the server its role. A system's constructor calls it.
func (s *Server) Serve(role Role) {
	s.role = role
	s.store.Watch(s.carry)
	s.announceRestart()
}

// Close ends the server's work. Close its system, then its endpoint, first.
func (s *Server) Close() {
	s.cancel()
	s.work.Wait()
	s.store.Close()
	s.publisher.close()
	s.notifier.close()
}

// Endpoint returns the endpoint on which the server listens.
func (s *Server) Endpoint() *Endpoint { return s.endpoint }

// Store returns the server's mappings.
func (s *Server) Store() *store.Store { return &s.store }

// Section returns the section of saved state that this server has under a name.
func (s *Server) Section(name string) string {
	if s.config.Core {
		return "core-" + name
	}
	return name
}

func (s *Server) handle(p packet) bool {
	switch m := p.message.(type) {
	case *wire.MapRegister:
		return s.handleRegister(p, m)
	case *wire.MapNotify:
		return m.Ack && s.notifier.handleAck(p, m)
	case *wire.Encapsulated:
		return s.handleLookup(p, m)
	default:
		return false
	}
}

// carry passes an outside router's registration into the mapping system, as one
// of this node's own.
func (s *Server) carry(change store.Change) {
	if !change.Owner.Outside {
		return
	}
	reg := change.Registration
	sum := sha256.Sum256(fmt.Appendf(nil, "%v %d %s", reg.Owner.XTR, reg.Owner.Origin, reg.Owner.Site))
	reg.Owner, reg.Nonce = store.Owner{Origin: binary.BigEndian.Uint64(sum[:]) | 1}, 0
	if !s.isMember() { // a provider sees one owner, so it gets what they add up to
		mapping, found := s.store.Get(reg.Record.EID)
		if reg.Owner.Origin, change.Removed = 1, !found; found {
			reg.Record, reg.Proxy = mapping.Record, mapping.Proxy
		}
	}
	if change.Removed {
		reg = Withdrawal(reg)
	}
	s.role.System.Register(reg)
}

// Problems reports the registrations that the server has lately turned away.
func (s *Server) Problems() []Problem {
	var problems []Problem
	for addr, eid := range s.refused.recent() {
		problems = append(problems, Problem{
			Code:    "eid-not-allowed",
			Message: fmt.Sprintf("%v tries to register %s, which it may not", addr, eid),
			Fix:     "correct its EIDs, or add the prefix to overlay (for a member) or to its [[site]]",
		})
	}
	for addr := range s.unlisted.recent() {
		problems = append(problems, Problem{
			Code:    "not-a-site",
			Message: fmt.Sprintf("%v has this network's key, but does not answer a member's challenge, so its registrations are ignored", addr),
			Fix:     "list that router as a [[site]] with legacy = true",
		})
	}
	for addr := range s.foreigners.recent() {
		problems = append(problems, Problem{
			Code:    "wrong-group",
			Message: fmt.Sprintf("%v has this network's key, but a different group or kind of mapping system than %s", addr, s.membership.Load()),
			Fix:     "give both nodes the same [push] group, or the same [pull] section",
		})
	}
	return problems
}
