package paths

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	tick = 50 * time.Millisecond
	// quietTick is enough while paths only linger.
	quietTick = 500 * time.Millisecond
	// soleInterval is for a path with no alternative, whose probes only inform.
	soleInterval = 5 * time.Second
	// linger is how long a path counts as in use. RFC 9301 §6.1 solicits those of the last minute.
	linger = time.Minute

	// An overdue probe is repeated at once, so that a dead path is left within a
	// second, before TCP's retransmissions have backed off far.
	minTimeout    = 150 * time.Millisecond
	firstTimeout  = 500 * time.Millisecond
	missesForDown = 3
	hitsForUp     = 2
	// lateLimit is how long an answer still counts.
	lateLimit = 3 * time.Second
	// smoothing is the weight of history in the round trip and the loss.
	smoothing = 8
	// maxProbes bounds those under way, and so is their budget for each lateLimit.
	maxProbes = 8192
)

type probe struct {
	path *Path
	sent time.Time
	size int // of the whole packet, if it tests the MTU
}

func (t *Table) run(ctx context.Context) {
	for wait := time.Hour; decent.Pause(ctx, wait, t.wake); {
		var failed []wire.EID
		wait, failed = t.step(time.Now())
		for _, eid := range failed {
			t.config.Failed(eid)
		}
	}
}

// step does what is due, and returns the time until the next step.
func (t *Table) step(now time.Time) (wait time.Duration, failed []wire.EID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for nonce, old := range t.probes {
		if now.Sub(old.sent) > lateLimit {
			if delete(t.probes, nonce); old.size == 0 {
				old.path.loss += (1 - old.path.loss) / smoothing
			}
		}
	}
	wait = time.Hour
	for p := range t.active {
		if p.used.Swap(false) {
			p.lastUsed, p.wanted = now, true
		}
		if now.Sub(p.lastUsed) > linger {
			// In this order, so that a Touch meanwhile sees one or the other.
			if p.active.Store(false); !p.used.Load() {
				delete(t.active, p)
				continue
			}
			p.active.Store(true)
		}
		if t.checkReach(p, now) {
			failed = append(failed, p.far.EID)
		}
		t.checkMTU(p, now)
		if wait = min(wait, quietTick); now.Sub(p.lastUsed) < lateLimit {
			wait = tick
		}
	}
	return wait, failed
}

// checkReach reports whether the path has just gone down.
func (t *Table) checkReach(p *Path, now time.Time) (failed bool) {
	if !p.awaited.IsZero() {
		if now.Sub(p.awaited) < p.timeout() {
			return false
		}
		p.awaited, p.hits, p.misses = time.Time{}, 0, p.misses+1
		if p.misses < missesForDown {
			p.next, p.wanted = now, true
		} else {
			failed = p.up.Swap(false)
		}
	}
	if !p.wanted || now.Before(p.next) {
		return failed
	}
	interval := t.config.Interval
	if !p.contested.Load() {
		interval = max(interval, soleInterval)
	}
	// Jittered, so that nodes do not fall into step (RFC 9301 §7.1).
	p.wanted, p.next = false, now.Add(interval-time.Duration(random()%uint64(interval/5)))
	// An echoed nonce has shown what a probe would.
	if !p.echoed.Swap(false) || !p.Up() {
		if t.send(p, 0, now) {
			p.awaited = now
		}
	}
	if p.echoes {
		p.requestEcho()
	}
	return failed
}

func (p *Path) timeout() time.Duration {
	if p.rtt == 0 {
		return firstTimeout
	}
	return max(3*p.rtt, minTimeout)
}

// send sends a probe, padded to size if that is set, unless too many are under way.
func (t *Table) send(p *Path, size int, now time.Time) bool {
	m := wire.MapRequest{Probe: true, Nonce: random(), ITRRLOCs: []wire.Address{wire.IP{Addr: p.Local}}, Queries: []wire.Query{{EID: p.far.EID}}}
	message, err := m.AppendBinary(nil)
	if err != nil || len(t.probes) >= maxProbes {
		return false
	}
	message = append(message, make([]byte, max(size-udpOverhead(p.Remote)-len(message)-p.far.Domain.SealSize(), 0))...)
	message = t.config.Endpoint.Seal(p.far.Domain, message, p.Remote)
	t.probes[m.Nonce] = probe{p, now, size}
	// A probe that cannot be sent is one that is not answered.
	_, _ = t.config.Sockets[p.Local].WriteToUDPAddrPort(message, netip.AddrPortFrom(p.Remote, wire.ControlPort))
	return true
}

func (t *Table) receive(message []byte, from netip.AddrPort) {
	a, ok := t.config.Endpoint.Open(message, from)
	reply, isReply := a.Message.(*wire.MapReply)
	if !ok || !isReply || !reply.Probe {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	answered, found := t.probes[reply.Nonce]
	if !found {
		return
	}
	p := answered.path
	sealed := a.Sender != nil && a.Sender.Domain == p.far.Domain
	if !sealed && (p.sealed || p.far.Encrypted) {
		return
	}
	delete(t.probes, reply.Nonce)
	p.sealed = sealed
	if answered.size > 0 {
		if p.search != nil {
			p.search.passed = max(p.search.passed, answered.size)
		}
		return
	}
	rtt, first := max(time.Since(answered.sent), time.Microsecond), p.rtt == 0
	if p.rtt += (rtt - p.rtt) / smoothing; first {
		p.rtt = rtt
	}
	p.loss -= p.loss / smoothing
	p.awaited, p.misses, p.hits, p.echoes = time.Time{}, 0, p.hits+1, reply.EchoNonce && t.config.EchoNonce
	if first || p.hits >= hitsForUp {
		p.up.Store(true)
	}
}

func random() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:])
}
