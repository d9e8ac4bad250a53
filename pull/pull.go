// Package pull is the mapping system of RFC 9962 §5: a hash of each EID picks a
// DNS name, and that name's addresses are the nodes that hold its mapping. The
// package also makes and serves the zone of those names.
package pull

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

// Config describes a pull system.
type Config struct {
	// Zone gives the suffix and the modulus. If it has servers, they stand in for
	// an index's name until DNS first answers, or for good if DNS is nil.
	Zone Zone
	// Scheme is how EIDs are hashed. Its modulus is taken from Zone.
	Scheme hashring.Scheme
	DNS    decent.DNS
	// Refresh is the longest time between two look-ups of a name in use.
	Refresh time.Duration
	// Subscribe asks servers to publish changes to what this node has looked up.
	Subscribe bool
}

// formerPatience is the wait for a server that DNS has just dropped. It may be dead.
const formerPatience = 500 * time.Millisecond

// System is a node's part in a pull system. It is a server for the indexes whose
// names have one of its RLOCs, and a client for all.
type System struct {
	config     Config
	requester  *decent.Requester
	registrar  *decent.Registrar
	directory  *directory
	placements *placements

	becomeServer           sync.Once
	mu                     sync.Mutex
	lastHeard, reconnected time.Time // of other members
}

var _ decent.System = (*System)(nil)

// New makes a server's node a member of a pull system.
func New(server *decent.Server, config Config) *System {
	config.Scheme.Modulus = config.Zone.Modulus
	s := &System{
		config:    config,
		requester: server.NewRequester(config.Subscribe),
		registrar: server.NewRegistrar(decent.RegistrarOptions{}),
	}
	s.placements = newPlacements(s)
	s.directory = newDirectory(config, server.Endpoint(), s.placements.moved)
	server.SetMembership("pull")
	server.Serve(decent.Role{System: s, Vouch: s.vouch, Heard: s.heard})
	s.directory.prefetch(clientPrefetch)
	return s
}

// renewalSlack is how late a renewal may be.
const renewalSlack = 15 * time.Second

func (s *System) heard(member netip.Addr, hello bool) {
	s.becomeServer.Do(func() { s.directory.prefetch(serverPrefetch) })
	s.registrar.Nudge(member, hello)
	if s.directory.endpoint.IsLocal(member) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cutOff() {
		s.reconnected = time.Now()
	}
	s.lastHeard = time.Now()
}

// cutOff reports whether all other members have fallen silent for so long that their
// mappings are expiring. It is more likely this node that is missing.
func (s *System) cutOff() bool {
	return !s.lastHeard.IsZero() && time.Since(s.lastHeard) > decent.RegistrationTimeout-decent.RegisterInterval
}

// vouch believes the store about an index only when every registrant has had time
// to learn that this node serves it, and to register.
func (s *System) vouch(eid wire.EID) (minBits int, settled bool) {
	s.mu.Lock()
	served, connected := min(s.directory.servedFor(s.config.Scheme.LookupIndex(eid)), time.Since(s.reconnected)), !s.cutOff()
	s.mu.Unlock()
	return s.config.Scheme.Scope(eid), connected && served >= max(decent.RegisterInterval, s.config.Refresh)+renewalSlack
}

// Register implements [decent.System].
func (s *System) Register(reg store.Registration) { s.placements.put(reg) }

// Resolve implements [decent.System].
func (s *System) Resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	answer, err := s.ask(ctx, eid)
	// The names that cover a name cannot be listed from their side, as the
	// addresses in a prefix can. So the asker tries each, the longest first.
	parent, hasParent := eid.Parent()
	if err != nil || !hasParent || answer.Record.EID == eid && !answer.Record.Negative() {
		return answer, err
	}
	wider, err := s.Resolve(ctx, parent)
	if err != nil || !wider.Record.Negative() {
		return wider, err
	}
	return answer, nil
}

func (s *System) ask(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	index := s.config.Scheme.LookupIndex(eid)
	servers, err := s.directory.await(ctx, index)
	if err != nil {
		return decent.Answer{}, err
	}
	decent.Trace(ctx, decent.Step{Action: "index", Prefix: eid, Name: s.config.Zone.Name(index), Addrs: servers})
	answer, err := s.requester.Lookup(ctx, eid, servers)
	if err != nil || answer.Provisional() {
		s.directory.hurry(index) // the index may have moved
	}
	if err != nil {
		return decent.Answer{}, fmt.Errorf("%s: %w", s.config.Zone.Name(index), err)
	}
	if former := s.directory.formerServers(index); answer.Provisional() && len(former) > 0 {
		ctx, cancel := context.WithTimeout(ctx, formerPatience)
		defer cancel()
		if old, err := s.requester.Lookup(ctx, eid, former); err == nil && !old.Record.Negative() && old.Outranks(answer) {
			answer = old
		}
	}
	// Our own servers clip their answers, but an ETR or lispers.net does not.
	return answer.Clip(eid, s.config.Scheme.Scope(eid)), nil
}

// Watch implements [decent.System].
func (s *System) Watch(f func(wire.Record)) { s.requester.Watch(f) }

// Status implements [decent.System].
func (s *System) Status() decent.SystemStatus {
	status := s.registrar.Status()
	status.Problems = append(s.directory.problems(), status.Problems...)
	return status
}

// IndexStatus is what a node knows of one index.
type IndexStatus struct {
	Index   int          `json:"index"`
	Name    string       `json:"name"`
	Servers []netip.Addr `json:"servers"`
	Serving bool         `json:"serving"` // this node is one of them
}

// Indexes returns the indexes that the node follows, in order.
func (s *System) Indexes() []IndexStatus { return s.directory.status() }

// Close implements [decent.System].
func (s *System) Close(ctx context.Context) {
	s.directory.close()
	s.placements.close()
	s.requester.Close()
	s.registrar.Close(ctx)
}
