package xtr

import "net/netip"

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
