package paths

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Config is what [New] needs.
type Config struct {
	Endpoint *decent.Endpoint
	// Sockets has one for each RLOC, which must not fragment. The table closes them.
	Sockets map[netip.Addr]decent.Socket
	// MTU is that of the tunnel device; no path needs more.
	MTU int
	// Sealing is what encryption adds to a packet; 0 if the node has none.
	Sealing int
	// Interval is the time between probes where there is a choice of paths.
	Interval  time.Duration
	EchoNonce bool
	// Opened is called with each new path, before anything is sent on it.
	Opened func(local, remote netip.Addr)
	// Failed is called when a path goes down, with an EID that it led to.
	Failed func(eid wire.EID)
}

// A Table holds the paths to which anything refers, and probes those in use.
type Table struct {
	config  Config
	wake    chan struct{}
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu     sync.Mutex
	paths  map[ends]weak.Pointer[Path]
	active map[*Path]bool
	probes map[uint64]probe // by nonce
}

type ends struct{ local, remote netip.Addr }

// New starts a table.
func New(config Config) *Table {
	ctx, cancel := context.WithCancel(context.Background())
	t := &Table{
		config: config, wake: make(chan struct{}, 1), cancel: cancel,
		paths: map[ends]weak.Pointer[Path]{}, active: map[*Path]bool{}, probes: map[uint64]probe{},
	}
	t.workers.Go(func() { t.run(ctx) })
	for _, socket := range config.Sockets {
		t.workers.Go(func() { decent.ReadLoop(socket, t.receive) })
	}
	return t
}

// Close stops probing.
func (t *Table) Close() {
	t.cancel()
	for _, socket := range t.config.Sockets {
		_ = socket.Close() // a UDP socket has nothing to flush
	}
	t.workers.Wait()
}

// InClear reports whether a mapping has this node send cleartext to an RLOC.
func (t *Table) InClear(remote netip.Addr) bool {
	sources := t.config.Endpoint.SourcesFor(remote)
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(sources, func(local netip.Addr) bool {
		p := t.paths[ends{local, remote}].Value()
		return p != nil && !p.far.Encrypted
	})
}

// To returns the paths to an RLOC that has an EID, in the order of this node's own
// priorities. The one that the host's routes pick is taken to work until it is found
// not to; the others must first show that they do.
func (t *Table) To(remote netip.Addr, far Far) []*Path {
	endpoint := t.config.Endpoint
	sources := endpoint.SourcesFor(remote)
	t.mu.Lock()
	defer t.mu.Unlock()
	var all []*Path
	for i, local := range sources {
		p := t.paths[ends{local, remote}].Value()
		if p == nil {
			p = t.add(ends{local, remote})
			p.up.Store(i == 0)
		}
		p.far, all = far, append(all, p)
	}
	slices.SortStableFunc(all, func(a, b *Path) int {
		return cmp.Compare(endpoint.Preference(a.Local).Priority, endpoint.Preference(b.Local).Priority)
	})
	return all
}

func (t *Table) add(key ends) *Path {
	t.config.Opened(key.local, key.remote)
	p := &Path{Local: key.local, Remote: key.remote, table: t}
	p.mtu.Store(int32(t.ceiling(p)))
	p.active.Store(key.remote.IsMulticast()) // so that it is never probed
	t.paths[key] = weak.Make(p)
	runtime.AddCleanup(p, func(key ends) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.paths[key].Value() == nil {
			delete(t.paths, key)
		}
	}, key)
	return p
}

func (t *Table) ceiling(p *Path) int { return t.config.MTU + t.config.Sealing + Overhead(p.Remote) }

// Find returns a path if there is one.
func (t *Table) Find(local, remote netip.Addr) *Path {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.paths[ends{local, remote}].Value()
}

func (t *Table) activate(p *Path) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.active.Store(true)
	t.active[p] = true
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Status is what is known of a path in use.
type Status struct {
	Local  netip.Addr
	Remote netip.Addr
	Up     bool
	// RTTMillis is 0 until a probe is answered.
	RTTMillis float64
	Loss      float64 // of recent probes, from 0 to 1
	MTU       int     // of inner packets
	// Silent says that several probes in a row have gone unanswered.
	Silent bool
	Far
}

// Status returns the paths that were in use in the last minute, in order.
func (t *Table) Status() []Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	var all []Status
	for _, p := range slices.SortedFunc(maps.Keys(t.active), func(a, b *Path) int {
		return cmp.Or(a.Remote.Compare(b.Remote), a.Local.Compare(b.Local))
	}) {
		room := min(p.Room(0), t.config.MTU)
		if p.far.Encrypted {
			room = p.Room(0) - t.config.Sealing
		}
		all = append(all, Status{p.Local, p.Remote, p.Up(), p.rtt.Seconds() * 1000, p.loss, room, p.misses >= missesForDown, p.far})
	}
	return all
}
