package xtr

import (
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Health says whether a node can do its job.
type Health struct {
	Healthy bool `json:"healthy"`
	// Reasons has the codes of the problems that say why not, and "isolated" if no other
	// node confirms a registration.
	Reasons []string `json:"reasons"`
}

// ownFaults leaves out what another node's fault causes, or a stranger could.
var ownFaults = []string{"revoked", "state-not-saved", "dns-no-servers", "forwarding-off", "strict-reverse-path", "route-missing", "route-clash", "no-relay"}

// Health sums a status up, for a monitor.
func (s Status) Health() Health {
	reasons := []string{}
	for _, p := range s.Problems {
		if slices.Contains(ownFaults, p.Code) && !slices.Contains(reasons, p.Code) {
			reasons = append(reasons, p.Code)
		}
	}
	has := func(state decent.RegistrationState) bool {
		return slices.ContainsFunc(s.Registrations, func(r decent.RegistrationStatus) bool { return r.State == state && !slices.Contains(s.RLOCs, r.Server) })
	}
	if has(decent.StateSilent) && !has(decent.StateRegistered) {
		reasons = append(reasons, "isolated")
	}
	return Health{len(reasons) == 0, reasons}
}
