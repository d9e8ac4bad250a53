package pull

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/hashring"
)

// A tracker decides the layout: by the zone's TXT records if it has any, and
// otherwise by the node's own settings.
type tracker struct {
	saved   *savedState
	changed func(*layout) // called with mu held
	layout  atomic.Pointer[layout]
	hurry   chan struct{}

	follower  sync.WaitGroup
	tried     chan struct{} // closed once there is something to go by
	markTried func()

	mu         sync.Mutex // taken before the placements' and the directory's
	config     Config
	published  parameters    // the zone's last good answer
	ttl        time.Duration // the longest seen with it; a cache gives only what is left
	lookupErr  error
	recordErr  error
	retired    retirees
	stopFollow context.CancelFunc
	timer      *time.Timer
	applied    bool // changed has been called
	closed     bool
}

func newTracker(saved *savedState, changed func(*layout)) *tracker {
	t := &tracker{saved: saved, changed: changed, hurry: make(chan struct{}, 1), tried: make(chan struct{}), stopFollow: func() {}}
	t.markTried = sync.OnceFunc(func() { close(t.tried) })
	last, published := saved.parameters()
	if t.layout.Store(&layout{scheme: last.scheme}); published {
		t.published = last
	}
	return t
}

// configure starts to go by these settings.
func (t *tracker) configure(config Config) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	t.stopFollow()
	t.config = config
	if dns, readsText := config.DNS.(decent.TextDNS); readsText {
		ctx, cancel := context.WithCancel(context.Background())
		t.stopFollow = cancel
		t.follower.Go(func() {
			decent.FollowTexts(ctx, dns, config.Zone.Suffix, config.Refresh, t.hurry, func(r decent.DNSResult) bool { return t.update(ctx, r) })
		})
	} else {
		t.published, t.lookupErr, t.recordErr = parameters{}, nil, errUnpublished
		t.markTried()
	}
	t.decide()
}

func (t *tracker) update(ctx context.Context, result decent.DNSResult) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	defer t.markTried()
	if t.lookupErr = result.Err; result.Err != nil {
		return true
	}
	var p parameters
	switch p, t.recordErr = parseParameters(result.Texts); {
	case t.recordErr == nil:
		changed := !p.scheme.Equal(t.published.scheme)
		t.published, t.ttl = p, max(t.ttl, result.TTL)
		if t.decide(); changed {
			t.ttl = result.TTL
		}
	case errors.Is(t.recordErr, errUnpublished) && t.config.Zone.Modulus > 0:
		t.published = parameters{}
		t.decide()
	}
	return true
}

// chosen returns the parameters to go by.
func (t *tracker) chosen() parameters {
	own := t.config.Zone.parameters()
	if len(t.config.Zone.Servers) == 0 { // the default is for a zone of the node's own making
		own.handover = t.config.Zone.Handover
	}
	if !known(t.published.scheme) {
		return own
	}
	p := t.published
	p.handover = cmp.Or(p.handover, own.handover)
	return p
}

// decide replaces the layout if it is out of date.
func (t *tracker) decide() {
	p, old := t.chosen(), t.layout.Load()
	if !known(p.scheme) {
		p.scheme = old.scheme
	}
	next := new(*old)
	if !p.scheme.Equal(old.scheme) && (known(old.scheme) || len(p.former) > 0) {
		handover := schemeHandover(cmp.Or(p.handover, t.config.Zone.handover()), t.ttl)
		if next.replace(p.scheme, handover/2); known(old.scheme) {
			t.retired = t.retired.with(old.scheme, handover)
		}
	}
	next.scheme, next.handover = p.scheme, p.handover
	next.former = t.retired.formerTo(p)
	t.saved.putParameters(p, known(t.published.scheme))
	t.awaitHandover()
	if t.applied && next.handover == old.handover && slices.EqualFunc(next.schemes(), old.schemes(), hashring.Scheme.Equal) {
		return
	}
	t.applied = true
	t.layout.Store(next)
	t.changed(next)
}

func (t *tracker) awaitHandover() {
	t.stopTimer()
	if wait, underWay := t.retired.nextEnd(); underWay {
		t.timer = time.AfterFunc(wait, func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			if !t.closed {
				t.decide()
			}
		})
	}
}

func (t *tracker) stopTimer() {
	if t.timer != nil {
		t.timer.Stop()
	}
}

// await returns the layout, waiting for DNS only if its scheme is not known.
func (t *tracker) await(ctx context.Context) (*layout, error) {
	if l := t.layout.Load(); known(l.scheme) {
		return l, nil
	}
	select {
	case <-t.tried:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if l := t.layout.Load(); known(l.scheme) {
		return l, nil
	}
	wake(t.hurry)
	return nil, fmt.Errorf("the parameters of %s are unknown: %w", t.config.Zone.Suffix, cmp.Or(t.lookupErr, t.recordErr, net.ErrClosed))
}

func (t *tracker) close() {
	t.mu.Lock()
	t.closed = true
	t.stopFollow()
	t.stopTimer()
	t.markTried()
	t.mu.Unlock()
	t.follower.Wait()
}
