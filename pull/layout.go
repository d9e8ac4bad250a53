package pull

import (
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

const (
	// dnsSlack is how much later than its TTL a node may see a changed record.
	dnsSlack = 5 * time.Second
	// handoverTTLs is the default handover, in TTLs. It leaves an operator the
	// time to reload several nodes by hand.
	handoverTTLs = 10
)

// A layout is how a node spreads EIDs over indexes. Once in use it is never changed.
//
// Nodes learn of a new scheme at different times. So for the length of a handover
// they register under the former one too, and ask there for what they do not find.
type layout struct {
	scheme hashring.Scheme // not known until the zone or the settings give one
	former []hashring.Scheme
	// All nodes register under scheme from converged on, and under proven until its end.
	converged time.Time
	proven    retiree
	// handover is the least time for which a server that loses an index stays in use.
	handover time.Duration
}

// replace takes a new scheme, which other nodes may do up to spread sooner or later.
func (l *layout) replace(scheme hashring.Scheme, spread time.Duration) {
	now := time.Now()
	if !now.Before(l.converged) {
		l.proven = retiree{l.scheme, now.Add(spread)}
	}
	l.scheme, l.converged = scheme, now.Add(spread)
	if scheme.Equal(l.proven.scheme) && now.Before(l.proven.until) { // taken back before anyone left it
		l.converged = now
	}
}

// universal returns the scheme under which all nodes register now, if there is one.
func (l *layout) universal() (hashring.Scheme, bool) {
	if now := time.Now(); now.Before(l.converged) {
		return l.proven.scheme, known(l.proven.scheme) && now.Before(l.proven.until)
	}
	return l.scheme, known(l.scheme)
}

func (l *layout) schemes() []hashring.Scheme {
	if !known(l.scheme) {
		return nil
	}
	return append([]hashring.Scheme{l.scheme}, l.former...)
}

// indexes returns where an EID must be registered, in order.
func (l *layout) indexes(eid wire.EID) []int {
	var all []int
	for _, scheme := range l.schemes() {
		all = append(all, scheme.Indexes(eid)...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// scope returns how wide an answer may be under all the schemes.
func (l *layout) scope(eid wire.EID) int {
	bits := l.scheme.Scope(eid)
	for _, scheme := range l.former {
		bits = max(bits, scheme.Scope(eid))
	}
	return bits
}

// span returns the highest modulus in use that is within a limit.
func (l *layout) span(limit int) int {
	span := 0
	for _, scheme := range l.schemes() {
		if scheme.Modulus <= limit {
			span = max(span, scheme.Modulus)
		}
	}
	return span
}

// schemeHandover is long enough for all nodes to see a new scheme in its first half.
func schemeHandover(stated, ttl time.Duration) time.Duration { return max(stated, 2*(ttl+dnsSlack)) }

// retirees are schemes that have been replaced, the latest first.
type retirees []retiree

type retiree struct {
	scheme hashring.Scheme
	until  time.Time
}

func (r retirees) with(scheme hashring.Scheme, handover time.Duration) retirees {
	r = slices.DeleteFunc(slices.Clone(r), func(old retiree) bool { return old.scheme.Equal(scheme) })
	return slices.Insert(r[:min(len(r), maxFormer)], 0, retiree{scheme, time.Now().Add(handover)})
}

// formerTo returns the schemes to use beside p's own: those whose handover is not
// over, and those that p names.
func (r retirees) formerTo(p parameters) []hashring.Scheme {
	var former []hashring.Scheme
	add := func(scheme hashring.Scheme) {
		if len(former) < maxFormer && !scheme.Equal(p.scheme) && !slices.ContainsFunc(former, scheme.Equal) {
			former = append(former, scheme)
		}
	}
	for _, old := range r {
		if time.Now().Before(old.until) {
			add(old.scheme)
		}
	}
	for _, scheme := range p.former {
		add(scheme)
	}
	return former
}

// nextEnd returns the time until the next handover ends, if any is under way.
func (r retirees) nextEnd() (wait time.Duration, found bool) {
	for _, old := range r {
		if left := time.Until(old.until); left > 0 && (!found || left < wait) {
			wait, found = left, true
		}
	}
	return wait, found
}
