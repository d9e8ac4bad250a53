package xtr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/names"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
)

// PathKind says how packets reach a node.
type PathKind string

// The values of PathKind.
const (
	PathSelf    PathKind = "self"
	PathDirect  PathKind = "direct"
	PathRelayed PathKind = "relayed"
	PathIdle    PathKind = "idle" // nothing has been sent to it in the last minute
	PathDown    PathKind = "down" // it does not answer
)

// NodeStatus is what a node knows of one node of its network.
type NodeStatus struct {
	Name  string `json:"name"` // as that node chose it; empty if unknown
	XTRID string `json:"xtr_id"`
	// Addresses is its own in the overlay, and RLOCs those in the underlay.
	Addresses []netip.Addr `json:"addresses"`
	RLOCs     []netip.Addr `json:"rlocs"`
	Path      PathKind     `json:"path"`
	// Endpoint is where packets for it are sent, on a path that works.
	Endpoint netip.AddrPort `json:"endpoint,omitzero"`
	// Relay and RelayName are the member that a relayed path goes through.
	Relay     netip.Addr `json:"relay,omitzero"`
	RelayName string     `json:"relay_name,omitempty"`
	RTTMillis float64    `json:"rtt_ms"` // 0 if unknown
	Traffic   Traffic    `json:"traffic"`
	// LastSeenSeconds is how long ago it was last heard from; nil if never.
	LastSeenSeconds *int64 `json:"last_seen_seconds"`
}

// Traffic counts tunnelled packets, by their inner size.
type Traffic struct {
	SentBytes       uint64 `json:"sent_bytes"`
	ReceivedBytes   uint64 `json:"received_bytes"`
	SentPackets     uint64 `json:"sent_packets"`
	ReceivedPackets uint64 `json:"received_packets"`
}

func trafficOf(r traffic.Reading) Traffic {
	return Traffic{r.Sent.Bytes, r.Received.Bytes, r.Sent.Packets, r.Received.Packets}
}

// Find returns the node that has a name, with or without the domain, or an overlay address.
func (n *Node) Find(ctx context.Context, nameOrAddress string) (NodeStatus, error) {
	e := n.settled(ctx)
	found, err := e.find(ctx, nameOrAddress)
	if err != nil {
		return NodeStatus{}, fmt.Errorf("find %q: %w", nameOrAddress, err)
	}
	return e.surveyNodes(e.system.Status().Registrations, e.pathStatuses(), e.names.directory.Known(nil)).describe(found), nil
}

func (n *engine) find(ctx context.Context, text string) (names.Node, error) {
	eid, err := wire.ParseEID(text)
	if err != nil || !eid.IsHost() {
		name := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), ".")
		if name = strings.TrimSuffix(name, "."+n.config.Domain()); !names.IsLabel(name) {
			return names.Node{}, names.ErrUnknown
		}
		return n.names.directory.Find(ctx, name)
	}
	found, err := n.names.directory.At(ctx, eid)
	if !errors.Is(err, names.ErrUnknown) {
		return found, err
	}
	// A host behind a node has no name, nor has another implementation's router.
	answer, err := n.system.Resolve(ctx, eid)
	if err == nil && answer.Record.Negative() {
		err = names.ErrUnknown
	}
	return names.Node{Addresses: []wire.EID{eid}, RLOCs: answer.Record.RLOCs()}, err
}

// A nodeSurvey joins what the parts of a node know of the others.
type nodeSurvey struct {
	*engine
	paths  map[netip.Addr][]PathStatus // by their far end
	silent map[netip.Addr]bool
	nameAt map[netip.Addr]string
}

func (n *engine) surveyNodes(registrations []decent.RegistrationStatus, inUse []PathStatus, known []names.Node) nodeSurvey {
	s := nodeSurvey{n, map[netip.Addr][]PathStatus{}, map[netip.Addr]bool{}, map[netip.Addr]string{}}
	for _, p := range inUse {
		s.paths[p.Remote] = append(s.paths[p.Remote], p)
	}
	for _, r := range registrations {
		s.silent[r.Server] = s.silent[r.Server] || r.State == decent.StateSilent
	}
	for _, node := range known {
		for _, rloc := range node.RLOCs {
			s.nameAt[rloc] = node.Name
		}
	}
	return s
}

func (s nodeSurvey) describe(node names.Node) NodeStatus {
	d := NodeStatus{Name: node.Name, Addresses: []netip.Addr{}, RLOCs: orEmpty(node.RLOCs), Path: PathIdle}
	for _, eid := range node.Addresses {
		d.Addresses = append(d.Addresses, eid.Prefix().Addr())
	}
	if node.ID != (wire.XTRID{}) {
		d.XTRID = node.ID.String()
	}
	if node.ID == s.endpoint.ID() {
		d.Path = PathSelf
		return d
	}
	s.describePath(&d)
	reading := s.traffic.Of(node.ID, node.RLOCs)
	if d.Traffic = trafficOf(reading); s.server != nil && s.server.LastHeard(node.ID).After(reading.Heard) {
		reading.Heard = s.server.LastHeard(node.ID)
	}
	if !reading.Heard.IsZero() {
		d.LastSeenSeconds = new(int64(time.Since(reading.Heard).Seconds()))
	}
	return d
}

func (s nodeSurvey) describePath(d *NodeStatus) {
	for _, rloc := range d.RLOCs {
		if d.Path == PathIdle && (s.silent[rloc] || len(s.paths[rloc]) > 0) {
			d.Path = PathDown
		}
		for _, p := range s.paths[rloc] {
			switch {
			case !p.Up || d.Path == PathDirect:
			case p.Relay.IsValid():
				d.Path, d.Endpoint, d.RTTMillis, d.Relay, d.RelayName = PathRelayed, p.Endpoint, p.RTTMillis, p.Relay, s.nameAt[p.Relay]
			default:
				d.Path, d.Endpoint, d.RTTMillis = PathDirect, cmp.Or(p.Endpoint, netip.AddrPortFrom(p.Remote, wire.DataPort)), p.RTTMillis
				d.Relay, d.RelayName = netip.Addr{}, ""
			}
		}
	}
}

// reportNodes needs the paths and the registrations. With learn it may look names up.
func (n *engine) reportNodes(s *Status, learn bool) {
	self := n.self()
	var wanted []wire.EID
	if learn && n.tunnel != nil {
		wanted = []wire.EID{wire.NameEID(0, self.Name)} // to notice a namesake
		for _, p := range s.Paths {
			wanted = append(wanted, names.AddressesAmong([]wire.EID{p.EID})...)
		}
	}
	known := slices.DeleteFunc(n.names.directory.Known(wanted), func(node names.Node) bool { return node.ID == self.ID })
	survey := n.surveyNodes(s.Registrations, s.Paths, known)
	s.Problems = append(s.Problems, n.nameProblems(known)...)
	for _, node := range slices.Concat(known, n.unnamed(s.Paths, survey.nameAt)) {
		s.Nodes = append(s.Nodes, survey.describe(node))
	}
	// Those in use come first, so that a list that is cut short has them.
	rank := map[PathKind]int{PathDown: 1, PathIdle: 2}
	slices.SortFunc(s.Nodes, func(a, b NodeStatus) int {
		return cmp.Or(rank[a.Path]-rank[b.Path], compareNames(a.Name, b.Name), slices.CompareFunc(a.RLOCs, b.RLOCs, netip.Addr.Compare))
	})
	s.NodeCount, s.Nodes = len(s.Nodes)+1, slices.Insert(s.Nodes[:min(len(s.Nodes), maxListed-1)], 0, survey.describe(self))
}

// compareNames puts node-2 before node-10.
func compareNames(a, b string) int {
	const digits = "0123456789"
	return cmp.Or(cmp.Compare(strings.TrimRight(a, digits), strings.TrimRight(b, digits)), len(a)-len(b), cmp.Compare(a, b))
}

// unnamed returns the routers that are in use, and have no name.
func (n *engine) unnamed(inUse []PathStatus, named map[netip.Addr]string) (all []names.Node) {
	ids, byEID := map[netip.Addr]wire.XTRID{}, map[wire.EID]int{}
	if n.sessions != nil && len(inUse) > 0 {
		peers, _ := n.sessions.Status()
		for _, peer := range peers {
			for _, rloc := range append(peer.Addrs, wire.NodeRLOC(peer.ID)) {
				ids[rloc] = peer.ID
			}
		}
	}
	for _, p := range inUse {
		if named[p.Remote] != "" || p.Remote.IsMulticast() {
			continue
		}
		i, found := byEID[p.EID]
		if !found || !p.EID.IsHost() && !slices.Contains(all[i].RLOCs, p.Remote) { // a subnet may have several routers
			i, byEID[p.EID] = len(all), len(all)
			all = append(all, names.Node{ID: ids[p.Remote], Addresses: names.AddressesAmong([]wire.EID{p.EID})})
		}
		if !slices.Contains(all[i].RLOCs, p.Remote) {
			all[i].RLOCs = append(all[i].RLOCs, p.Remote)
		}
	}
	return all
}
