// Package push is the mapping system of RFC 9962 §4: every member of a seed-group
// registers with every other, so each holds all mappings and looks up locally.
//
// The group's own mapping, a replication list, is the list of members. A joiner
// registers with any one member, learns the list from it, and registers with the
// rest, each of which registers back at once.
package push

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Target is an IP address, or a DNS name that stands for some.
type Target struct {
	Addr netip.Addr
	Name string
}

func (t Target) String() string {
	if t.Addr.IsValid() {
		return t.Addr.String()
	}
	return t.Name
}

// Config describes a seed-group.
type Config struct {
	Group Target
	// Seeds introduce this node. Any one member is enough.
	Seeds []Target
	// Core, if set, is a mapping system that holds this group's member list, and
	// so introduces its members (RFC 9962 §4.4). The caller closes it.
	Core decent.System

	// SendData sends a packet from the node's data port to another's. What
	// arrives there in instance-ID 0xffffff goes to [Receive].
	SendData func(packet []byte, from, to netip.Addr)
	// Multicast, if set, sends to the group as a whole by IP multicast.
	Multicast *Multicast

	// Subscribe has the member list published to this node (RFC 9437).
	Subscribe bool
	// Interval is the time between two look-ups of the member list.
	Interval time.Duration

	DNS decent.DNS
	// Refresh is the longest time between two look-ups of a name.
	Refresh time.Duration
}

// checks needs none on one LAN, where a member that has lost its disk calls to all.
func (c Config) checks() decent.Checks {
	if c.Multicast != nil && len(c.Seeds) == 0 {
		return decent.CheckNone
	}
	return decent.CheckNext
}

// Multicast says where native multicast goes.
type Multicast struct {
	Interfaces []string // default: the one that has the node's RLOC
	TTL        int
}

// joinTime is how long a node that has just started doubts that its store is whole.
const joinTime = time.Second

// System is a node's membership of a seed-group.
type System struct {
	config     Config
	server     *decent.Server
	endpoint   *decent.Endpoint
	registrar  *decent.Registrar
	requester  *decent.Requester
	subscriber *decent.Requester // subscribes too, if that is configured
	transport  *transport
	roster     *roster
	discovery  *discovery
	started    time.Time

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	loops  sync.WaitGroup

	mu       sync.Mutex
	failures map[string]decent.Problem // by the name or group that fails
}

var _ decent.System = (*System)(nil)

// New makes a server's node a member of a seed-group.
func New(server *decent.Server, config Config) (*System, error) {
	s := &System{config: config, server: server, endpoint: server.Endpoint(), started: time.Now(), failures: map[string]decent.Problem{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.roster, s.discovery = newRoster(s), newDiscovery(s)
	s.transport = &transport{endpoint: s.endpoint, domain: server.Domain(), sendData: config.SendData, addrsOf: s.roster.addrsOf, multicast: config.Multicast}
	s.requester, s.subscriber = server.NewRequester(false), server.NewRequester(config.Subscribe)
	s.registrar = server.NewRegistrar(decent.RegistrarOptions{
		Send: s.transport.send, Lacks: s.roster.lacks, MaxRetry: s.roster.maxRetry, Contact: s.discovery.contact,
		Checks: config.checks(), IsSeed: func(addr netip.Addr) bool { return s.roster.traitsOf(addr).seed }, Anywhere: true,
	})
	server.Serve(decent.Role{System: s, Vouch: s.vouch, Heard: s.roster.heard, Greets: s.roster.savedAddrs()})
	server.Store().Watch(s.roster.changed)
	s.endpoint.OnMove(s.moved)
	s.subscriber.Watch(s.discovery.published)
	if config.Core != nil {
		config.Core.Watch(s.discovery.published)
	}
	if err := s.start(); err != nil {
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		s.Close(ctx)
		return nil, err
	}
	return s, nil
}

func (s *System) start() error {
	if group := s.initialGroup(); group.IsValid() {
		if err := s.join(group); err != nil {
			return err
		}
	}
	s.roster.restore()
	s.followNames()
	s.loops.Go(s.discovery.askMembers)
	s.loops.Go(s.discovery.lookAround)
	s.loops.Go(func() {
		for decent.Pause(s.ctx, decent.RegisterInterval, nil) {
			s.roster.prune()
		}
	})
	return nil
}

// join makes this the node's group, in place of any other.
func (s *System) join(group netip.Addr) error {
	old := s.transport.group()
	if err := s.transport.open(group); err != nil {
		return err
	}
	s.server.SetMembership("group " + group.String())
	if old.IsValid() {
		s.announce(decent.Withdrawal(s.endpoint.Registration(groupEID(old))))
	}
	s.roster.regroup(old, group)
	s.announce(s.endpoint.Registration(groupEID(group)))
	return nil
}

func (s *System) moved() {
	if group := s.transport.group(); group.IsValid() && s.ctx.Err() == nil {
		s.announce(s.endpoint.Registration(groupEID(group)))
	}
}

func (s *System) announce(membership store.Registration) {
	s.Register(membership)
	if s.config.Core != nil {
		s.config.Core.Register(membership)
	}
}

func groupEID(group netip.Addr) wire.EID { return wire.HostEID(0, group).AsGroup() }

func (s *System) vouch(eid wire.EID) (minBits int, settled bool) {
	// A member list is never final, so there is no use in waiting for it.
	return 0, eid.Kind() == wire.KindGroup || time.Since(s.started) >= joinTime
}

// Register implements [decent.System].
func (s *System) Register(reg store.Registration) {
	s.server.Hold(reg)
	s.roster.register(reg)
}

// Resolve implements [decent.System]. While the node is still joining, it waits
// for a mapping that is missing.
func (s *System) Resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	for time.Since(s.started) < joinTime && eid.Kind() != wire.KindGroup && len(s.server.Store().Lookup(store.Query{EID: eid}).Mappings) == 0 {
		if !decent.Pause(ctx, joinTime/50, nil) {
			return decent.Answer{}, ctx.Err()
		}
	}
	return s.server.ResolveLocally(ctx, eid)
}

// Watch implements [decent.System].
func (s *System) Watch(f func(wire.Record)) { s.server.WatchStore(f) }

// Close implements [decent.System].
func (s *System) Close(ctx context.Context) {
	s.cancel()
	s.loops.Wait()
	s.requester.Close()
	s.subscriber.Close()
	s.registrar.Close(ctx)
	s.transport.close()
}
