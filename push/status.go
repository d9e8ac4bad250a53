package push

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// GroupStatus is what a member knows of its group.
type GroupStatus struct {
	Group   netip.Addr `json:"group"`   // zero until its name resolves
	Members []Member   `json:"members"` // this node too
}

// A Member is one entry of a group's replication list.
type Member struct {
	RLOCs []netip.Addr `json:"rlocs"`
}

// Group returns the member list in this node's store.
func (s *System) Group() GroupStatus {
	status := GroupStatus{Group: s.transport.group(), Members: []Member{}}
	mapping, _ := s.server.Store().Get(groupEID(status.Group))
	for _, locator := range mapping.Record.Locators {
		entries, _ := wire.ReplicationList(locator.Address)
		for _, entry := range entries {
			status.Members = append(status.Members, Member{wire.IPs(entry.Address)})
		}
	}
	return status
}

// Status implements [decent.System].
func (s *System) Status() decent.SystemStatus {
	status := s.registrar.Status()
	// With seeds, their silence says more.
	if s.config.Multicast != nil && len(s.config.Seeds) == 0 && s.roster.alone() && time.Since(s.started) > 2*joinTime {
		status.Problems = append(status.Problems, decent.Problem{
			Code: "no-members", Message: fmt.Sprintf("nobody answers in the group %v: the others have a different group or key, or multicast does not reach them", s.config.Group),
			Fix: "unless this is the first node, compare group and key, and check multicast-interfaces and multicast-ttl, or add seeds",
		})
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.failures)) {
		status.Problems = append(status.Problems, s.failures[name])
	}
	return status
}
