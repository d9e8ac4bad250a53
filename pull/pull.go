// Package pull is the mapping system of RFC 9962 §5: a hash of each EID picks a
// DNS name, and that name's addresses are the nodes that hold its mapping. The
// package also makes and serves the zone of those names.
package pull

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Config describes a pull system.
type Config struct {
	// Zone gives the suffix, and the parameters to use unless DNS publishes some;
	// a modulus of 0 leaves them to DNS. If it has servers, they stand in for an
	// index's name until DNS first answers, or for good if DNS is nil.
	Zone Zone
	// DNS is also asked for the parameters, if it is a [decent.TextDNS].
	DNS decent.DNS
	// DNSSEC says that DNS gives only validated answers. Any that were saved
	// without it are then not used.
	DNSSEC bool
	// Refresh is the longest time between two look-ups of a name in use.
	Refresh time.Duration
	// Subscribe asks servers to publish changes to what this node has looked up.
	Subscribe bool
}

// System is a node's part in a pull system. It is a server for the indexes whose
// names have one of its RLOCs, and a client for all.
type System struct {
	suffix     string
	requester  *decent.Requester
	registrar  *decent.Registrar
	tracker    *tracker
	directory  *directory
	placements *placements

	configuring            sync.Mutex
	becomeServer           sync.Once
	mu                     sync.Mutex
	lastHeard, reconnected time.Time // of other members
}

var _ decent.System = (*System)(nil)

// New makes a server's node a member of a pull system.
func New(server *decent.Server, config Config) *System {
	s := &System{
		suffix:    config.Zone.Suffix,
		requester: server.NewRequester(config.Subscribe),
		registrar: server.NewRegistrar(decent.RegistrarOptions{Checks: decent.CheckAll}),
	}
	saved := loadState(server, config)
	s.placements = newPlacements(s)
	s.directory = newDirectory(server.Endpoint(), saved, s.placements.moved)
	s.tracker = newTracker(saved, s.reshape)
	s.configure(config)
	server.SetMembership("pull")
	server.Serve(decent.Role{System: s, Vouch: s.vouch, Heard: s.heard})
	return s
}

// Reconfigure replaces the settings while the system runs. Mappings are handed
// over as for a change in DNS. The suffix, DNSSEC and Subscribe stay as they were.
func (s *System) Reconfigure(config Config) {
	config.Zone.Suffix = s.suffix
	s.configure(config)
	s.placements.placeAll()
}

func (s *System) configure(config Config) {
	s.configuring.Lock()
	defer s.configuring.Unlock()
	s.directory.configure(config)
	s.tracker.configure(config)
}

func (s *System) reshape(l *layout) {
	s.directory.endpoint.Config().Log.Debug("layout changed", "modulus", l.scheme.Modulus, "former", len(l.former))
	s.directory.reshape(l)
	s.placements.reshape(l)
	s.directory.prune()
}

// renewalSlack is how late a renewal may be.
const renewalSlack = 15 * time.Second

func (s *System) heard(_ wire.XTRID, member netip.Addr, hello bool) {
	s.becomeServer.Do(s.directory.becomeServer)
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

// vouch believes the store about an EID only if every registrant registers it here.
// In the first half of a handover that is its old place, and then its new one.
func (s *System) vouch(eid wire.EID) (minBits int, settled bool) {
	s.mu.Lock()
	reconnected, connected := s.reconnected, !s.cutOff()
	s.mu.Unlock()
	l := s.tracker.layout.Load()
	scheme, found := l.universal()
	return l.scope(eid), found && s.directory.settled(scheme.LookupIndex(eid), reconnected) && connected
}

// Register implements [decent.System].
func (s *System) Register(reg store.Registration) { s.placements.put(reg) }

// Watch implements [decent.System].
func (s *System) Watch(f func(wire.Record)) { s.requester.Watch(f) }

// Status implements [decent.System].
func (s *System) Status() decent.SystemStatus {
	var found problems
	s.directory.report(&found)
	s.tracker.report(&found)
	status := s.registrar.Status()
	status.Problems = slices.Concat(found, status.Problems)
	return status
}

// Modulus returns the modulus in use, or 0 while it is not known.
func (s *System) Modulus() int { return s.tracker.layout.Load().scheme.Modulus }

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
	s.tracker.close()
	s.directory.close()
	s.requester.Close()
	s.registrar.Close(ctx)
}
