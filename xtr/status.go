package xtr

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
)

// maxListed bounds the lists of mappings in a [Status].
const maxListed = 1000

// Status is what a running node knows, and what is wrong.
type Status struct {
	Name          string           `json:"name"`
	XTRID         string           `json:"xtr_id"`
	UptimeSeconds int64            `json:"uptime_seconds"`
	RLOCs         []netip.Addr     `json:"rlocs"`
	EIDs          []wire.EID       `json:"eids"`
	Problems      []decent.Problem `json:"problems"`
	Names         NamesStatus      `json:"names"`
	// Nodes is this node and those that it knows of, or 1,000 of NodeCount.
	Nodes     []NodeStatus `json:"nodes"`
	NodeCount int          `json:"node_count"`
	// Traffic is all that has passed the tunnel.
	Traffic   Traffic          `json:"traffic"`
	Community *CommunityStatus `json:"community,omitempty"`
	NAT       *NATStatus       `json:"nat,omitempty"`
	SystemStatus
	// Core is the system that bootstraps a seed-group.
	Core    *SystemStatus  `json:"core,omitempty"`
	Devices []DeviceStatus `json:"devices"`
	// Paths is those that were in use in the last minute.
	Paths []PathStatus `json:"paths"`
	// Sessions is the nodes with which this one has encryption keys.
	Sessions []SessionStatus          `json:"sessions"`
	Drops    map[decent.Reason]uint64 `json:"drops"`
}

// SystemStatus is a node's part in one mapping system.
type SystemStatus struct {
	System        SystemKind                  `json:"system"`
	Pull          *PullStatus                 `json:"pull,omitempty"`
	Push          *push.GroupStatus           `json:"push,omitempty"`
	Registrations []decent.RegistrationStatus `json:"registrations"`
	// Mappings is what the node holds as a Map-Server, or 1,000 of MappingCount.
	Mappings     []Mapping `json:"mappings"`
	MappingCount int       `json:"mapping_count"`
}

// PullStatus is what a node knows of a pull system.
type PullStatus struct {
	Suffix  string             `json:"suffix"`
	Modulus int                `json:"modulus"`
	Indexes []pull.IndexStatus `json:"indexes"`
}

// DeviceStatus describes the tunnel device of one instance-ID.
type DeviceStatus struct {
	Name       string       `json:"name"`
	InstanceID uint32       `json:"instance_id"`
	Offload    bool         `json:"offload"`
	MapCache   []CacheEntry `json:"map_cache"` // up to 1,000
}

// PathStatus describes the way from one of the node's RLOCs to another node's.
type PathStatus struct {
	Local     netip.Addr `json:"local"`
	Remote    netip.Addr `json:"remote"`
	Up        bool       `json:"up"`
	RTTMillis float64    `json:"rtt_ms"` // 0 until a probe is answered
	Loss      float64    `json:"loss"`   // of recent probes, from 0 to 1
	MTU       int        `json:"mtu"`    // of inner packets
	Encrypted bool       `json:"encrypted"`
	// Relay is the member that the packets go through; none if the path is direct.
	Relay netip.Addr `json:"relay,omitzero"`
	// Endpoint is where they are sent, if either end is behind a NAT or they are relayed.
	Endpoint netip.AddrPort `json:"endpoint,omitzero"`
	// EID is one that the far end has.
	EID wire.EID `json:"eid"`
}

// NATStatus is how a member is reached, and what it does for those that cannot be.
type NATStatus struct {
	// Hidden says that it is behind a NAT or a firewall. Others then know it as NodeRLOC.
	Hidden   bool       `json:"hidden"`
	NodeRLOC netip.Addr `json:"node_rloc"`
	// Public is its data port as other members see it.
	Public []netip.AddrPort `json:"public"`
	Relays []netip.Addr     `json:"relays"`
	// Relaying says that it relays for others.
	Relaying     bool   `json:"relaying"`
	RelayedBytes uint64 `json:"relayed_bytes"`
}

// SessionStatus describes the newest encryption keys with one node.
type SessionStatus struct {
	XTRID      string       `json:"xtr_id"`
	Name       string       `json:"name,omitempty"` // in a community
	RLOCs      []netip.Addr `json:"rlocs"`
	Cipher     Cipher       `json:"cipher"`
	AgeSeconds int64        `json:"age_seconds"`
}

// A CacheEntry says where the node sends packets for a block of addresses.
type CacheEntry struct {
	Mapping
	ExpiresSeconds int64 `json:"expires_seconds"`
}

// Status returns a snapshot. In a pull system it may wait a second for the names of
// the nodes in use.
func (n *Node) Status() Status { return n.status(true) }

// Problems returns those of [Node.Status], and sends nothing.
func (n *Node) Problems() []decent.Problem { return n.status(false).Problems }

func (n *Node) status(learn bool) Status {
	s := n.settled(context.Background()).status(learn)
	s.UptimeSeconds = int64(time.Since(n.started).Seconds())
	if n.state != nil && n.state.Err() != nil {
		s.Problems = append(s.Problems, decent.Problem{
			Code: "state-not-saved", Message: fmt.Sprintf("the state in %s cannot be saved: %v", n.stateDir, n.state.Err()),
			Fix: "make room on that disk, or make it writable",
		})
	}
	if n.state != nil && n.state.Damaged() != "" {
		s.Problems = append(s.Problems, decent.Problem{
			Code: "state-damaged", Message: "the saved state was damaged and is now " + n.state.Damaged() + "; the node has what could be read of it",
			Fix: "check that disk, then remove that file and any like it",
		})
	}
	return s
}

func (n *engine) status(learn bool) Status {
	c := &n.config
	s := Status{
		Name: c.Name, Names: n.namesStatus(), Traffic: trafficOf(n.traffic.Total()), XTRID: n.endpoint.ID().String(),
		RLOCs: slices.Clone(n.endpoint.Bound()), EIDs: orEmpty(c.EIDs), Problems: n.endpoint.Problems(),
		Devices: n.devices(), Paths: n.pathStatuses(), Sessions: []SessionStatus{}, Drops: n.endpoint.Drops().Snapshot(),
	}
	s.SystemStatus = n.systemStatus(c.System(), n.system, n.server, n.group, &s.Problems)
	if n.core != nil {
		s.Core = new(n.systemStatus(c.Push.Bootstrap, n.core, n.coreServer, n.coreGroup, &s.Problems))
	}
	n.reportKeys(&s)
	n.reportNAT(&s)
	if n.tunnel != nil {
		s.Problems = append(s.Problems, n.pathProblems()...)
		for _, suspect := range n.tunnel.Suspects() {
			s.Problems = append(s.Problems, suspect.Problem())
		}
		s.Problems = slices.Concat(s.Problems, c.hostProblems(), n.routeProblems())
	}
	n.reportNodes(&s, learn)
	s.Community, s.Problems = n.communityStatus(), orEmpty(append(s.Problems, c.grantProblems()...))
	return s
}

func (n *engine) systemStatus(kind SystemKind, system decent.System, server *decent.Server, group *push.System, problems *[]decent.Problem) SystemStatus {
	reported := system.Status()
	s := SystemStatus{System: kind, Registrations: orEmpty(reported.Registrations), Mappings: []Mapping{}}
	if server != nil {
		*problems = append(*problems, server.Problems()...)
		s.MappingCount = server.Store().Len()
		for _, mapping := range server.Store().List(maxListed) {
			s.Mappings = append(s.Mappings, newMapping(mapping.Record))
		}
	}
	*problems = append(*problems, reported.Problems...)
	if kind == SystemPull {
		s.Pull = &PullStatus{n.config.Pull.Suffix, n.pull.Modulus(), orEmpty(n.pull.Indexes())}
	}
	if group != nil {
		s.Push = new(group.Group())
	}
	return s
}

func (n *engine) pathStatuses() []PathStatus {
	all := []PathStatus{}
	if n.tunnel != nil {
		for _, p := range n.tunnel.Paths() {
			all = append(all, n.pathStatus(p))
		}
	}
	return all
}

func (n *engine) pathProblems() (problems []decent.Problem) {
	all := n.tunnel.Paths()
	for i, p := range all {
		firstToRemote := i == 0 || all[i-1].Remote != p.Remote
		if firstToRemote && !slices.ContainsFunc(all, func(other paths.Status) bool { return other.Remote == p.Remote && !other.Silent }) {
			problems = append(problems, decent.Problem{
				Code: "locator-silent", Message: fmt.Sprintf("%v does not answer probes; traffic takes another locator if there is one", p.Remote),
				Fix: "check that its node runs, that its link is up, and that its UDP port 4342 is open",
			})
		}
	}
	return problems
}

func (n *engine) pathStatus(p paths.Status) PathStatus {
	s := PathStatus{Local: p.Local, Remote: p.Remote, Up: p.Up, RTTMillis: p.RTTMillis, Loss: p.Loss, MTU: p.MTU, Encrypted: p.Encrypted, EID: p.EID}
	if !wire.IsNodeRLOC(p.Local) {
		return s
	}
	if route, rtt := n.mesh.Describe(p.Remote); route != nil {
		if s.Local, s.Endpoint = route.Local, route.To; route.Relay != nil {
			s.Relay = route.Relay.Addr
		}
		s.RTTMillis = cmp.Or(rtt.Seconds()*1000, s.RTTMillis)
	}
	return s
}

func (n *engine) reportNAT(s *Status) {
	if n.mesh != nil {
		m := n.mesh.Status()
		s.NAT = &NATStatus{m.Hidden, wire.NodeRLOC(n.endpoint.ID()), orEmpty(m.Public), orEmpty(m.Relays), m.Serves, m.Relayed}
		s.Problems = append(s.Problems, m.Problems...)
	}
}

func (n *engine) reportKeys(s *Status) {
	if n.sessions == nil {
		return
	}
	peers, failed := n.sessions.Status()
	for _, p := range peers {
		s.Sessions = append(s.Sessions, SessionStatus{p.ID.String(), p.Name, orEmpty(p.Addrs), Cipher(p.Suite.String()), int64(p.Age.Seconds())})
	}
	for _, addr := range failed {
		s.Problems = append(s.Problems, decent.Problem{
			Code: "no-key", Message: fmt.Sprintf("%v does not answer a key exchange, so packets for it are dropped", addr),
			Fix: "check that it runs with the same key and with encryption on, and that its UDP port 4342 is open",
		})
	}
}

func (n *engine) devices() []DeviceStatus {
	devices := []DeviceStatus{}
	if n.tunnel == nil {
		return devices
	}
	for _, d := range n.tunnel.Status(maxListed) {
		device := DeviceStatus{Name: d.Name, InstanceID: d.Instance, Offload: d.Offload, MapCache: []CacheEntry{}}
		for _, e := range d.Cache {
			entry := CacheEntry{newMapping(e.Record), int64(max(time.Until(e.Expires), 0).Seconds())}
			entry.EID = e.Block
			device.MapCache = append(device.MapCache, entry)
		}
		devices = append(devices, device)
	}
	return devices
}
