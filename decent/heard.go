package decent

import (
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// LastHeard returns when a member last registered here; zero if it has not lately.
func (s *Server) LastHeard(member wire.XTRID) time.Time {
	r := s.registrants
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.member(member); known != nil {
		return known.heard
	}
	return time.Time{}
}
