package names

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// A node that was found is given out again for answerLife, and listed for listLife.
	answerLife = 30 * time.Second
	listLife   = decent.RegistrationTimeout
	// A list waits learnTime for up to maxLearning look-ups, and repeats none within askAgain.
	learnTime   = time.Second
	maxLearning = 64
	askAgain    = time.Minute

	maxLessons = 4096
)

// Asked is the directory of a mapping system in which a node holds only a part.
type Asked struct {
	registry Registry
	system   decent.System
	held     *Held

	mu      sync.Mutex
	lessons map[wire.EID]lesson // by name or address
}

// A lesson is the outcome of one look-up. Its node has no name if none was found.
type lesson struct {
	node Node
	at   time.Time
}

// NewAsked makes one for the system that fills a directory's store.
func NewAsked(held *Held, system decent.System) *Asked {
	a := &Asked{registry: held.registry, system: system, held: held, lessons: map[wire.EID]lesson{}}
	system.Watch(a.forget)
	return a
}

func (a *Asked) forget(changed wire.Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if delete(a.lessons, changed.EID); changed.EID.Kind() == wire.KindName {
		maps.DeleteFunc(a.lessons, func(key wire.EID, l lesson) bool {
			return l.node.Name == changed.EID.Name() || isAddress(key) && reverseEID(key) == changed.EID
		})
	}
}

// Find implements [Directory].
func (a *Asked) Find(ctx context.Context, name string) (Node, error) {
	return a.lookUp(ctx, wire.NameEID(0, name))
}

// At implements [Directory].
func (a *Asked) At(ctx context.Context, address wire.EID) (Node, error) {
	return a.lookUp(ctx, address)
}

func (a *Asked) recall(key wire.EID, within time.Duration) (Node, bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	l, found := a.lessons[key]
	return l.node, found && time.Since(l.at) < within
}

// lookUp never repeats a "no", which would hide a node that has joined since.
func (a *Asked) lookUp(ctx context.Context, key wire.EID) (Node, error) {
	if n, fresh := a.recall(key, answerLife); fresh && n.Name != "" {
		return n, nil
	}
	n, err := a.ask(ctx, key)
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.lessons) >= maxLessons {
		clear(a.lessons)
	}
	a.lessons[key] = lesson{n, time.Now()}
	return n, err
}

func (a *Asked) ask(ctx context.Context, key wire.EID) (Node, error) {
	query := key
	if isAddress(key) && a.registry.Community == nil {
		query = reverseEID(key)
	}
	answer, err := a.system.Resolve(ctx, query)
	if err != nil {
		return Node{}, err
	}
	n, found := a.registry.read(answer.Record)
	if isAddress(query) {
		if owner := a.registry.ownerOf(answer.Record); owner != nil {
			if n, err = a.Find(ctx, owner.Name); err != nil {
				return Node{}, err
			}
			found = true
		}
	}
	if !found || isAddress(key) && !slices.Contains(n.Addresses, key) || !isAddress(key) && n.Name != key.Name() {
		return Node{}, ErrUnknown
	}
	return n, nil
}

// Known implements [Directory].
func (a *Asked) Known(wanted []wire.EID) []Node {
	ctx, cancel := context.WithTimeout(context.Background(), learnTime)
	defer cancel()
	var learning errgroup.Group
	learning.SetLimit(maxLearning)
	for _, key := range wanted {
		if _, fresh := a.recall(key, askAgain); !fresh {
			learning.TryGo(func() error { _, err := a.lookUp(ctx, key); return err })
		}
	}
	_ = learning.Wait() // what is not learnt is not listed
	known := map[wire.XTRID]Node{}
	a.mu.Lock()
	maps.DeleteFunc(a.lessons, func(_ wire.EID, l lesson) bool { return time.Since(l.at) > listLife })
	lessons := slices.SortedFunc(maps.Values(a.lessons), func(x, y lesson) int { return x.at.Compare(y.at) })
	a.mu.Unlock()
	for _, l := range lessons {
		if l.node.Name != "" {
			known[l.node.ID] = l.node
		}
	}
	for _, n := range a.held.Known(nil) {
		known[n.ID] = n
	}
	return slices.Collect(maps.Values(known))
}
