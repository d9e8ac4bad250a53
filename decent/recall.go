package decent

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// recall asks members to register again, when their claims have gone with another's that
// replaced them. Only an answer tells a living owner from a dead one, and a living
// one would otherwise be missing until its next renewal.
func (s *Server) recall(owners []store.Owner) {
	r := s.registrants
	r.mu.Lock()
	defer r.mu.Unlock()
	asked := map[wire.XTRID]bool{}
	for _, owner := range owners {
		known := r.member(owner.XTR)
		if known == nil || known.run == 0 || owner.Outside || asked[owner.XTR] {
			continue
		}
		if asked[owner.XTR] = true; known.recall != nil {
			s.notifier.cancel(known.recall)
		}
		records := []wire.Record{noteRun.number(uint64(known.run))}
		known.recall = s.notifier.deliver(known.way.local, []netip.AddrPort{known.way.addr}, s.members(), random64(), records, func(bool) {})
	}
}
