package decent

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// RegistrationState is how far a registration has got with one server.
type RegistrationState string

// The states of a registration.
const (
	StatePending    RegistrationState = "pending"    // no answer yet
	StateRegistered RegistrationState = "registered" // a Map-Notify confirmed it
	StateRefused    RegistrationState = "refused"    // a Map-Notify left it out
	StateSilent     RegistrationState = "silent"     // the server has stopped answering
)

// RegistrationStatus is one of a node's registrations, at one server.
type RegistrationStatus struct {
	EID     wire.EID          `json:"eid"`
	Server  netip.Addr        `json:"server"`
	State   RegistrationState `json:"state"`
	Carried bool              `json:"carried"` // for an outside router
}

const (
	// silenceToReport lets one lost packet pass without alarm.
	silenceToReport = 1500 * time.Millisecond
	// maxCarriedListed keeps a site's million mappings out of a status report.
	maxCarriedListed = 1000
)

// Status reports on each registration, and on the servers that do not take them.
func (r *Registrar) Status() SystemStatus {
	r.mu.Lock()
	defer r.mu.Unlock()
	var status SystemStatus
	carried := 0
	for server, l := range r.links {
		if server.IsMulticast() {
			continue
		}
		silent := l.silent() && time.Since(l.silentSince) >= silenceToReport
		var refused []wire.EID
		for claim, it := range l.items {
			if it.state == StateRefused {
				refused = append(refused, claim.EID)
			}
			if it.reg.Record.TTL == 0 || claim.Origin != 0 && carried >= maxCarriedListed {
				continue
			}
			if claim.Origin != 0 {
				carried++
			}
			entry := RegistrationStatus{EID: claim.EID, Server: server, State: it.state, Carried: claim.Origin != 0}
			if silent && (it.state != StateRegistered || l.timeouts > 1) {
				entry.State = StateSilent
			}
			status.Registrations = append(status.Registrations, entry)
		}
		status.Problems = append(status.Problems, l.problems(silent, refused)...)
	}
	slices.SortFunc(status.Registrations, func(a, b RegistrationStatus) int {
		return cmp.Or(a.EID.Compare(b.EID), a.Server.Compare(b.Server))
	})
	slices.SortFunc(status.Problems, func(a, b Problem) int { return cmp.Compare(a.Message, b.Message) })
	return status
}

func (l *link) problems(silent bool, refused []wire.EID) []Problem {
	r, who := l.registrar, l.server.String()
	if silent && r.options.IsSeed != nil && r.options.IsSeed(l.server) {
		who = "the seed " + who
	}
	switch {
	case l.twinned: // the endpoint reports it
		return nil
	case l.otherSystem != "":
		return []Problem{{
			Code:    "wrong-group",
			Message: fmt.Sprintf("%v has this network's key, but belongs to a different mapping system: %q", l.server, l.otherSystem),
			Fix:     "give both nodes the same [push] group, or the same [pull] section",
		}}
	// A seed-group registers by the data port, and asks how it looks by the control port.
	case silent && l.confirmed.IsZero() && r.options.Anywhere && r.endpoint.Meshes(r.credentials.domain) && r.endpoint.mesh.HasAnswered(l.server):
		return []Problem{{
			Code:    "port-blocked",
			Message: who + " answers on UDP port 4342 but not on 4341, which a firewall most likely blocks",
			Fix:     "open UDP port 4341 there, and on the way there",
		}}
	case silent && l.confirmed.IsZero():
		return []Problem{{
			Code:    "server-silent",
			Message: fmt.Sprintf("%v has never confirmed a registration: it has a different key, is down, or is behind a firewall", who),
			Fix:     "check that it runs with the same key and allows these EIDs, and that UDP ports 4341 and 4342 are open",
		}}
	case silent:
		return []Problem{{
			Code:    "server-silent",
			Message: fmt.Sprintf("%v has not answered for %v", who, time.Since(l.silentSince).Round(time.Second)),
			Fix:     "check that it runs and can be reached; registration resumes by itself",
		}}
	case len(refused) > 0:
		return []Problem{{
			Code:    "registration-refused",
			Message: fmt.Sprintf("%v refuses to register %v", l.server, slices.MinFunc(refused, wire.EID.Compare)),
			Fix:     "add the prefix to overlay on every node, or to this router's [[site]] there; decent status on the server says if it is full",
		}}
	default:
		return nil
	}
}
