package ddt

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// replyTime is the wait for the Map-Reply once a Map-Server has acknowledged.
	replyTime  = time.Second
	replyTries = 2
	// joinPatience is how long "not registered" keeps this node's own look-ups from
	// asking again, so that it does not hide a node that joins.
	joinPatience = time.Second
)

// A resolver follows referrals (RFC 8111 §7.3).
type resolver struct {
	endpoint *decent.Endpoint
	root     entry
	signed   bool // every referral must be
	domain   *trust.Domain
	links    []Link
	cache    cache
	turn     atomic.Uint32

	mu      sync.Mutex
	pending map[uint64]*walk // by nonce
}

func newResolver(endpoint *decent.Endpoint, config Config) *resolver {
	r := &resolver{endpoint: endpoint, domain: config.Domain, links: config.Links, signed: len(config.TrustAnchors) > 0, pending: map[uint64]*walk{}}
	r.cache.relied, r.cache.revoked = map[PublicKey]bool{}, map[PublicKey]bool{}
	for _, addr := range config.Roots {
		r.root.nodes = append(r.root.nodes, Node{addr, config.TrustAnchors})
	}
	endpoint.Intercept(r.receive)
	return r
}

// begin adds a pending request, unless one with this nonce is there already.
func (r *resolver) begin(nonce uint64, w *walk) (end func(), ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.pending[nonce] != nil {
		return nil, false
	}
	if i := slices.IndexFunc(r.links, func(l Link) bool { return l.Covers(store.FirstHost(w.eid)) }); i >= 0 {
		w.link = r.links[i].Domain
	}
	w.resolver, w.referrals, w.replies = r, make(chan arrival, 16), make(chan *wire.MapReply, 1)
	r.pending[nonce] = w
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.pending, nonce)
	}, true
}

func (r *resolver) receive(a decent.Arrival) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch m := a.Message.(type) {
	case *wire.MapReferral:
		w, used := r.pending[m.Nonce], false
		for _, ref := range m.Referrals {
			// A revocation proves itself, so it counts even after its request has ended.
			if key, isRevocation := revokes(ref); isRevocation {
				r.cache.revoke(key, ref)
			} else if w != nil {
				offer(w.referrals, arrival{ref, a.From.Addr()})
			} else {
				continue
			}
			used = true
		}
		return used
	case *wire.MapReply:
		if w := r.pending[m.Nonce]; w != nil && (w.link == nil || a.Sender != nil && a.Sender.Domain == w.link) {
			offer(w.replies, m)
			return true
		}
	}
	return false
}

func offer[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// relay walks the tree with an ITR's own request.
func (r *resolver) relay(ctx context.Context, request *decent.Request) (entry, error) {
	w := &walk{eid: request.EID, patience: time.Minute, message: func(netip.Addr) wire.Encapsulated { return *request.ECM }}
	end, ok := r.begin(request.Nonce, w)
	if !ok {
		return entry{}, errors.New("the request is pending already")
	}
	defer end()
	return w.run(ctx)
}

// resolve walks the tree with a request of this node's.
func (r *resolver) resolve(ctx context.Context, eid wire.EID) (decent.Answer, error) {
	var random [8]byte
	rand.Read(random[:])
	m := wire.MapRequest{Nonce: binary.BigEndian.Uint64(random[:]), Queries: []wire.Query{{EID: eid}}}
	w := &walk{eid: eid, patience: joinPatience, message: func(source netip.Addr) wire.Encapsulated { return *r.endpoint.Encapsulate(m, source) }}
	end, ok := r.begin(m.Nonce, w)
	if !ok {
		return decent.Answer{}, errors.New("the nonce is in use")
	}
	defer end()
	for range replyTries {
		last, err := w.run(ctx)
		if err != nil {
			return decent.Answer{}, err
		}
		if last.negative() {
			return last.denial(), nil
		}
		select {
		case reply := <-w.replies:
			if answer, found := decent.AnswerFrom(eid, reply.Records); found {
				// An ETR may claim more than its Map-Server has acknowledged.
				answer.Server = last.from
				answer = answer.Clip(eid, last.prefix.Bits())
				decent.Trace(ctx, answer.Step())
				return answer, nil
			}
		case <-time.After(replyTime):
		case <-ctx.Done():
			return decent.Answer{}, ctx.Err()
		}
	}
	return decent.Answer{}, fmt.Errorf("its Map-Server has it, but there is %w from its ETR", decent.ErrNoAnswer)
}
