package decent

import (
	"context"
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
	// Legacy allows the habits of RFC 6830: SHA-1, nonces in any order, and no encryption.
	Legacy bool
	// Registrar lets it register any public key under its Hash-EID (RFC 9962 §4.3).
	Registrar bool
}

// ServerConfig is the policy of a [Server].
type ServerConfig struct {
	// Domain is the members'; if it is nil, there are none.
	Domain *trust.Domain
	// Guests may look up under their seals: the domains of sites and of linked networks.
	Guests []*trust.Domain
	// Scheme is what this node sends to other members. It accepts both that and
	// the standard one.
	Scheme trust.Scheme
	// Overlay is the IP prefixes that members may register; any, if it is empty.
	Overlay []wire.EID
	Sites   []Site
	// Gateway steers all traffic between the sites and other nodes through this one.
	Gateway bool
	// LookupsFrom is the only sources besides members, guests and sites whose
	// look-ups are answered.
	LookupsFrom []netip.Prefix
	// LookupRate limits the look-ups of each source in a second; 0 does not.
	LookupRate int
	// MaxMappings limits what others can register, as [store.Store.PutWithin] counts it; 0 does not.
	MaxMappings int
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
	// Greets, if set, reports whether the system will itself ask a member to register
	// again after a restart, so that the server need not.
	Greets func(member netip.Addr) bool
	// Heard, if set, is called when a member registers. With hello, it has asked
	// for this node's registrations in return. By a relay, it comes from its node RLOC.
	Heard func(member wire.XTRID, from netip.Addr, hello bool)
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

	refused, ungranted, foreigners, unlisted, twins, surplus sightings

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
	if endpoint.handlers = append(endpoint.handlers, s.handle); !config.Core {
		endpoint.resolver = s
	}
	return s
}

// Serve gives the server its role. A system's constructor calls it.
func (s *Server) Serve(role Role) {
	s.role = role
	s.store.Watch(s.carry)
	s.announceRestart()
	if s.config.Domain.Community() != nil {
		s.endpoint.OnRevocation(s.expelRevoked)
	}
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
	switch m := p.Message.(type) {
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
