package pull

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

const (
	// droppedPatience is the wait for servers that an index has lost. They may be dead.
	droppedPatience = 500 * time.Millisecond
	// formerPatience is the wait for the servers of a former scheme: enough to get
	// past a dead one.
	formerPatience = 1500 * time.Millisecond
	// zonePatience is the wait for the first word of the zone's parameters.
	zonePatience = time.Second
)

// Resolve implements [decent.System].
func (s *System) Resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	answer, err := s.ask(ctx, eid)
	// The names that cover a name cannot be listed from their side, as the
	// addresses in a prefix can. So the asker tries each, the longest first.
	parent, hasParent := eid.Parent()
	if err != nil || !hasParent || answer.Record.EID == eid && !answer.Record.Negative() {
		return answer, err
	}
	wider, err := s.Resolve(ctx, parent)
	if err != nil || !wider.Record.Negative() {
		return wider, err
	}
	return answer, nil
}

func (s *System) ask(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	l, err := s.tracker.await(ctx)
	if err != nil {
		return decent.Answer{}, err
	}
	q := s.search(ctx, eid, l)
	if !q.found() { // at a start, the zone may be about to correct the node's parameters
		decent.Pause(ctx, zonePatience, s.tracker.tried)
		if latest := s.tracker.layout.Load(); !latest.scheme.Equal(l.scheme) {
			q = s.search(ctx, eid, latest)
		}
	}
	return q.answer, q.err
}

// A search is one look-up of an EID, wherever a layout says that it may be.
type search struct {
	*System
	eid    wire.EID
	scope  int
	asked  []netip.Addr // the servers of its current index
	answer decent.Answer
	err    error
}

func (s *System) search(ctx context.Context, eid wire.EID, l *layout) *search {
	q := &search{System: s, eid: eid, scope: l.scope(eid)}
	index := l.scheme.LookupIndex(eid)
	if q.askCurrent(ctx, index); q.err != nil || q.answer.Provisional() { // the zone may have changed
		s.directory.hurry(index)
		wake(s.tracker.hurry)
	}
	q.askDropped(ctx, index)
	for _, scheme := range l.former {
		if former := scheme.LookupIndex(eid); former != index {
			q.askFormer(ctx, former)
			q.askDropped(ctx, former)
		}
	}
	return q
}

func (q *search) found() bool {
	return q.err == nil && !q.answer.Provisional() && !q.answer.Record.Negative()
}

func (q *search) askCurrent(ctx context.Context, index int) {
	if q.asked, q.err = q.directory.await(ctx, index); q.err != nil {
		return
	}
	if q.answer, q.err = q.lookup(ctx, "index", index, q.asked); q.err != nil {
		q.err = fmt.Errorf("%s: %w", hashring.Name(index, q.suffix), q.err)
	}
}

func (q *search) askDropped(ctx context.Context, index int) {
	if q.found() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, droppedPatience)
	defer cancel()
	q.fallBack(ctx, index, q.directory.formerServers(index))
}

func (q *search) askFormer(ctx context.Context, index int) {
	if q.found() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, formerPatience)
	defer cancel()
	if servers, err := q.directory.await(ctx, index); err == nil && !slices.Equal(servers, q.asked) {
		q.fallBack(ctx, index, servers)
	}
}

// fallBack takes a mapping from where it lived before a change, if that is the
// better answer. It cannot be stale, since registrants keep both places up to date.
func (q *search) fallBack(ctx context.Context, index int, servers []netip.Addr) {
	if len(servers) == 0 {
		return
	}
	old, err := q.lookup(ctx, "former-index", index, servers)
	if err != nil || old.Record.Negative() {
		return
	}
	// A sure answer wins a tie: clipped prefixes, or lists of a group's members, can
	// rank alike and still differ.
	if q.err != nil || old.Outranks(q.answer) || !old.Provisional() && !q.answer.Outranks(old) {
		q.answer, q.err = old, nil
	}
}

func (q *search) lookup(ctx context.Context, action string, index int, servers []netip.Addr) (decent.Answer, error) {
	decent.Trace(ctx, decent.Step{Action: action, Prefix: q.eid, Name: hashring.Name(index, q.suffix), Addrs: servers})
	answer, err := q.requester.Lookup(ctx, q.eid, servers)
	if err != nil {
		return decent.Answer{}, err
	}
	// Our own servers clip their answers, but an ETR or lispers.net does not.
	return answer.Clip(q.eid, q.scope), nil
}
