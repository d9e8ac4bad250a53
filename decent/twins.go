package decent

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file finds twins: two machines with one identity, as from a cloned disk.
//
// Each process has a random number, its run. When a server hears a known xTR-ID
// with another run from another address, it asks the old address whether the old
// run is still there. If so, it keeps to that one, and tells both.

// twinPatience is how long the first twin may be silent before the other takes over.
const twinPatience = RegisterInterval + 30*time.Second

// An incarnation is one run of a node, and where it is.
type incarnation struct {
	run uint32
	way route
}

// fromNote returns the note that ties a Map-Register to its server and its run.
func (e *Endpoint) fromNote(server netip.Addr) wire.Record {
	var to trust.Addressee
	if !server.IsMulticast() {
		to = trust.AddresseeOf(server)
	}
	return noteFrom.number(uint64(to)<<32 | uint64(e.run))
}

func (all notes) from() (run uint32, to trust.Addressee) {
	value, _ := all.number(noteFrom)
	return uint32(value), trust.Addressee(value >> 32)
}

func twinNote(at route) wire.Record { return noteTwin.record(at.addr.Addr().AsSlice()) }

// refuseTwin deals with a Map-Register from the twin that this server does not keep
// to, which may be this node's own. It reports whether it was one.
func (s *Server) refuseTwin(p packet, m *wire.MapRegister, who signer, found notes) bool {
	e := s.endpoint
	run, _ := found.from()
	kept, refused := s.registrants.keptAgainst(m.Sender.XTR, run)
	answer := []wire.Record{noteRefused.record(nil), twinNote(kept)}
	switch {
	case refused:
		s.twins.add(p.From.Addr(), kept.addr.Addr().String())
	case m.Sender.XTR != e.id || run == e.run:
		return false
	case s.registrants.answers(e.id, found):
		e.twins.add(p.From.Addr(), "")
		answer[1] = twinNote(route{addr: controlPort(e.RLOCs()[0])})
	default: // it may be a recording of an earlier run
		answer = []wire.Record{s.registrants.challenge(e.id)}
	}
	e.drop(dropTwin, p.From)
	e.notify(who, wire.MapNotify{Nonce: m.Nonce, Records: answer}, p.route())
	return true
}

// askForTwin finds out whether the run that a new one has displaced is still there.
func (s *Server) askForTwin(id wire.XTRID, old, current incarnation) {
	tell := func(one, other incarnation, done func(acked bool)) {
		records := []wire.Record{noteRun.number(uint64(one.run)), twinNote(other.way)}
		s.notifier.deliver(one.way.local, []netip.AddrPort{one.way.addr}, s.members(), uint64(one.run)<<32|uint64(other.run), records, done)
	}
	tell(old, current, func(alive bool) {
		if alive && s.registrants.keepTo(id, old, current) {
			s.twins.add(current.way.addr.Addr(), old.way.addr.Addr().String())
			tell(current, old, func(bool) {})
		}
	})
}

// noteTwinIn takes a server's word that this node has a twin.
func (e *Endpoint) noteTwinIn(found notes) {
	if addr, ok := netip.AddrFromSlice(found[noteTwin]); ok {
		e.twins.add(addr, "")
	}
}

// twinQuestions remembers which have come, so that a replay raises no second alarm.
type twinQuestions struct {
	mu   sync.Mutex
	seen map[[24]byte]bool
}

func (q *twinQuestions) isNew(nonce uint64, server netip.Addr) bool {
	const most = 4096
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.seen == nil || len(q.seen) == most {
		q.seen = map[[24]byte]bool{}
	}
	addr := server.As16()
	key := [24]byte(binary.BigEndian.AppendUint64(addr[:], nonce))
	isNew := !q.seen[key]
	q.seen[key] = true
	return isNew
}

// keptAgainst returns where the twin is that is kept to in place of this run.
func (r *registrants) keptAgainst(id wire.XTRID, run uint32) (route, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.member(id)
	if known == nil || known.rival.run == 0 || known.rival.run != run || time.Since(known.heard) > twinPatience {
		return route{}, false
	}
	known.rivalHeard = time.Now()
	return known.way, true
}

// keepTo reports false if yet another run has come since.
func (r *registrants) keepTo(id wire.XTRID, kept, rival incarnation) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.member(id)
	if known == nil || known.run != rival.run && known.run != kept.run {
		return false
	}
	known.incarnation, known.rival, known.heard, known.rivalHeard = kept, rival, time.Now(), time.Now()
	return true
}
