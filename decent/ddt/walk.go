package ddt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// Each node of a referral set is asked this often, and given this long.
	tries        = 2
	nodePatience = 500 * time.Millisecond
	// maxNodes is how many of a set are asked, which bounds a step's time.
	maxNodes = 8
)

var (
	errLoop      = errors.New("referral-loop")
	errOverclaim = errors.New("beyond-its-authority")
	errWrongEID  = errors.New("for-another-eid")
)

// A walk is one pending request, on its way down the tree.
type walk struct {
	*resolver
	eid      wire.EID
	link     *trust.Domain // if the EID is a linked network's, whose reply must bear its seal
	patience time.Duration // with a cached "not registered"
	message  func(source netip.Addr) wire.Encapsulated

	referrals chan arrival
	replies   chan *wire.MapReply
}

type arrival struct {
	wire.Referral
	from netip.Addr
}

// run returns the MS-ACK or the negative referral with which the walk ends.
func (w *walk) run(ctx context.Context) (entry, error) {
	start, cached := w.cache.find(store.FirstHost(w.eid), w.patience)
	if cached {
		step := start.step()
		step.Server, step.Action = netip.Addr{}, "cached-"+step.Action
		decent.Trace(ctx, step)
		if start.negative() {
			return start, nil
		}
		if last, err := w.descend(ctx, start); err == nil || ctx.Err() != nil {
			return last, err
		}
		w.cache.forget(store.FirstHost(w.eid)) // the tree may have changed
	}
	return w.descend(ctx, w.root)
}

// descend ends, since each referral that it follows is longer than the last.
func (w *walk) descend(ctx context.Context, at entry) (entry, error) {
	for {
		next, err := w.askSet(ctx, at)
		switch {
		case err != nil || next.negative():
			return next, err
		case next.action == wire.MSAck && (w.toMapServer(at) || len(w.message(w.endpoint.Config().RLOCs[0]).Security) == 0):
			return next, nil
		case next.action == wire.MSAck: // a Map-Server after all, which has yet to see the LISP-SEC material
			at.action, at.nodes = wire.MSReferral, slices.DeleteFunc(slices.Clone(at.nodes), func(n Node) bool { return n.Addr != next.from })
		default:
			at = next
		}
	}
}

func (*walk) toMapServer(at entry) bool {
	return at.action == wire.MSReferral || at.action == wire.MSAck
}

// askSet asks the nodes of a referral set in turn, until one gives an answer to go on with.
func (w *walk) askSet(ctx context.Context, at entry) (entry, error) {
	left := slices.DeleteFunc(slices.Clone(at.nodes), func(n Node) bool { return !w.endpoint.CanReach(n.Addr) })
	if len(left) == 0 {
		return entry{}, fmt.Errorf("this node can reach none of the nodes for %v", at.prefix)
	}
	first := int(w.turn.Add(1)) % len(left)
	left = slices.Concat(left[first:], left[:first])[:min(len(left), maxNodes)]
	var answer *entry
	var failure error
	for try := range tries {
		left = slices.DeleteFunc(left, func(n Node) (done bool) {
			if answer != nil && answer.action != wire.MSNotRegistered || ctx.Err() != nil {
				return true
			}
			got, err := w.ask(ctx, at, n, try)
			if err == nil && got.action == wire.NotAuthoritative {
				err = errors.New("it is not authoritative")
			}
			if err != nil {
				failure = fmt.Errorf("%v: %w", n.Addr, err)
				return !errors.Is(err, decent.ErrNoAnswer)
			}
			answer = &got // after "not registered" the others are asked too, since a peer may have it
			return true
		})
	}
	if answer == nil {
		return entry{}, errors.Join(failure, ctx.Err())
	}
	if answer.life > 0 {
		w.cache.add(*answer)
	}
	return *answer, nil
}

// ask sends one DDT Map-Request, and waits for that node's referral.
func (w *walk) ask(ctx context.Context, at entry, n Node, try int) (entry, error) {
	source := w.endpoint.SourceFor(n.Addr, try)
	ecm := w.message(source)
	// The material holds a key that only the Map-Server should see (RFC 8111 §7.3.1).
	if ecm.DDT = true; !w.toMapServer(at) {
		ecm.Security = nil
	}
	w.cache.rely(n.Keys)
	w.endpoint.Ask(cmp.Or(w.link, w.domain), &ecm, netip.AddrPortFrom(n.Addr, wire.ControlPort), source)
	for timeout := time.After(nodePatience << try); ; {
		select {
		case a := <-w.referrals:
			if a.from != n.Addr {
				continue
			}
			got, err := w.check(a, at, n)
			step := got.step()
			if err != nil {
				step.Action = err.Error()
			}
			decent.Trace(ctx, step)
			return got, err
		case <-timeout:
			decent.Trace(ctx, decent.Step{Server: n.Addr, Action: "no-answer", Prefix: w.eid})
			return entry{}, decent.ErrNoAnswer
		case <-ctx.Done():
			return entry{}, ctx.Err()
		}
	}
}

// check turns a referral into an entry, if its sender could rightly give it.
func (w *walk) check(a arrival, at entry, sender Node) (got entry, err error) {
	got = entry{prefix: a.EID, action: a.Action, nodes: nodesIn(a.Referral, at), from: a.from, got: time.Now(), life: a.TTL.Duration()}
	if w.signed {
		if got.life, err = verify(a.Referral, sender.Keys, w.cache.isRevoked); err != nil {
			return got, err
		}
	}
	follows, inside := a.Action <= wire.MSReferral, at.isRoot() || at.prefix.Covers(a.EID)
	switch {
	case a.Action > wire.NotAuthoritative || !a.EID.Covers(store.FirstHost(w.eid)):
		return got, errWrongEID
	case follows && (!inside || a.EID == at.prefix): // RFC 8111 §7.3.4
		return got, errLoop
	case !inside && w.signed:
		return got, errOverclaim
	case !inside:
		got.prefix = at.prefix
	}
	// "Not registered" is cached once all of the set have said it, whatever the flag.
	if a.Incomplete && a.Action != wire.MSNotRegistered {
		got.life = 0
	}
	if a.Action == wire.MSAck && !at.isRoot() { // or a Map-Server could renew its own keys for ever
		got.life = min(got.life, at.life-time.Since(at.got))
	}
	return got, nil
}

// nodesIn returns a referral set. A Map-Server lists its peers without keys, so
// they keep those that their parent gave.
func nodesIn(ref wire.Referral, parent entry) []Node {
	var nodes []Node
	for _, locator := range ref.Locators {
		keys, _ := keysIn(locator)
		for _, addr := range wire.IPs(locator.Address) {
			n := Node{addr, keys}
			if i := slices.IndexFunc(parent.nodes, func(known Node) bool { return known.Addr == addr }); i >= 0 && ref.Action == wire.MSAck {
				n.Keys = parent.nodes[i].Keys
			}
			if addr.IsGlobalUnicast() || addr.IsLoopback() {
				nodes = append(nodes, n)
			}
		}
	}
	return nodes
}
