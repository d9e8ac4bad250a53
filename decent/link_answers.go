package decent

import (
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file is what a link does with a server's answers, and with its silence.

func (l *link) flight(nonce uint64) *flight {
	if f := l.flights[nonce]; f != nil {
		return f
	}
	return l.late[nonce]
}

// answered takes the server's answer to one message.
func (l *link) answered(nonce uint64, records []wire.Record, found notes) {
	f, onTime := l.flight(nonce), l.flights[nonce] != nil
	cookie, challenged := found.cookie(noteChallenge)
	highest, stale := found.number(noteStale)
	l.registrar.endpoint.noteTwinIn(found)
	switch {
	case found.has(noteRefused):
		l.twinned, l.silentSince = true, time.Now() // and left to time out, but never for long
		for _, it := range l.items {
			it.state = StatePending
		}
		return
	case found.has(noteSystem):
		l.otherSystem = string(found[noteSystem]) // and left to time out, like silence
		return
	case challenged:
		// Several messages may draw the same challenge; one restart answers all.
		if onTime || l.cookie == nil {
			l.challenged(cookie)
		}
		return
	case stale:
		l.registrar.endpoint.registerNonces.passBy(highest)
		if l.demands++; !onTime || l.demands > maxDemands {
			return
		}
		for _, it := range f.items {
			l.enqueue(it)
		}
	default:
		l.confirm(f, records)
	}
	delete(l.flights, nonce)
	delete(l.late, nonce)
	if len(l.flights) == 0 {
		l.stopTimer()
	}
	if len(l.queue) > 0 {
		l.registrar.wake(l)
	}
}

// challenged starts afresh with a server that does not know this node.
func (l *link) challenged(cookie trust.Cookie) {
	l.cookie, l.lastCookie = &cookie, cookie
	l.distrusted()
}

// distrusted sends everything again in full, since the server may hold something else.
func (l *link) distrusted() {
	for _, it := range l.items {
		it.state = StatePending
	}
	if l.demands++; l.demands <= maxDemands || len(l.flights) == 0 {
		l.restart()
	}
}

// confirm takes the records that the server has accepted or, of a renewal, those that it lacks.
func (l *link) confirm(f *flight, records []wire.Record) {
	if l.missedRenewal {
		defer l.requeueAll()
	}
	l.hastyDetour = l.hastyDetour || l.confirmed.IsZero() && l.turn > 0
	l.cookie, l.demands, l.timeouts, l.confirmed, l.silentSince, l.otherSystem = nil, 0, 0, time.Now(), time.Time{}, ""
	l.twinned = false
	for _, it := range f.items {
		switch listed := slices.ContainsFunc(records, func(rec wire.Record) bool { return rec.EID == it.reg.Record.EID }); {
		case !l.current(it):
		case f.renewal:
			if listed {
				it.state = StatePending
				l.enqueue(it)
			}
		case it.reg.Record.TTL == 0:
			l.finish(it)
			l.registrar.reassert(ClaimOf(*it.reg))
		case listed:
			it.state = StateRegistered
		default:
			it.state = StateRefused
		}
	}
}

// timedOut queues again what has gone unanswered. It goes out under a new nonce,
// since a strict server drops a repeated one (RFC 9301 §5.6).
func (l *link) timedOut() {
	wait := l.retryWait()
	l.timer, l.demands = nil, 0
	l.pruneLate()
	unheard := false
	for nonce, f := range l.flights {
		if time.Since(f.sent) < wait/2 {
			continue
		}
		unheard = unheard || !l.confirmed.After(f.sent)
		l.late[nonce] = f
		delete(l.flights, nonce)
		for _, it := range f.items {
			l.enqueue(it)
		}
	}
	if unheard {
		if !l.twinned { // a refusal shows that the way works
			l.turn++
		}
		if l.timeouts++; l.silentSince.IsZero() {
			l.silentSince = time.Now().Add(-wait)
		}
	}
	if l.registrar.links[l.server] == l {
		l.registrar.wake(l)
	}
}

func (l *link) retryWait() time.Duration {
	r := l.registrar
	if r.drained != nil {
		return quickRetry
	}
	wait, limit := firstRetry, steadyRetry
	if (l.confirmed.IsZero() || time.Since(l.made) < firstRetry) && r.credentials.server != nil {
		wait = quickRetry
	}
	wait = max(wait, min(time.Duration(len(r.links))*retryPerServer, crowdedRetry))
	// A server that has just shown a sign of life is there, so the other ways to it are tried soon.
	if time.Since(l.nudged) < downAfter*firstRetry {
		limit = max(wait, firstRetry)
	} else if l.silent() {
		limit = min(max(limit, time.Since(l.silentSince)/retryAgeing), r.options.MaxRetry(l.server))
	}
	return min(wait<<min(l.timeouts, 16), limit)
}

func (l *link) stopTimer() {
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
}
