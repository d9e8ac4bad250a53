package decent

import (
	"encoding/binary"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// announceRestart asks those who were registered before this process started to
// register again now, and not at their next period.
func (s *Server) announceRestart() {
	if s.config.Domain == nil {
		return
	}
	greeted := map[wire.XTRID]route{}
	for id, way := range s.registrants.saved() {
		if s.role.Greets != nil && s.role.Greets(way.addr.Addr()) {
			greeted[id] = way
		} else {
			s.tellOfRestart(id, way)
		}
	}
	if len(greeted) == 0 {
		return
	}
	// When a whole group restarts, telling these too would triple its messages.
	s.work.Go(func() {
		if !Pause(s.ctx, steadyRetry, nil) {
			return
		}
		for id, way := range greeted {
			if s.LastHeard(id).IsZero() {
				s.tellOfRestart(id, way)
			}
		}
	})
}

func (s *Server) tellOfRestart(id wire.XTRID, way route) {
	cookie := s.registrants.challenger.Cookie(id)
	nonce := binary.BigEndian.Uint64(cookie[:])
	s.notifier.deliver(way.local, []netip.AddrPort{way.addr}, s.members(), nonce, []wire.Record{noteRestarted.record(cookie[:])}, func(bool) {
		s.registrants.unsaveIfAbsent(id)
	})
}
