package pull

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

const (
	// Up to these moduli, a client and a server always follow all names. Beyond,
	// they follow only those in use, so that the cost does not grow with the network.
	clientPrefetch = 16
	serverPrefetch = 256
	// idleLimit is how long an index stays in use after its last look-up.
	idleLimit = 10 * time.Minute
	// maxQueries bounds the DNS look-ups under way.
	maxQueries = 16
)

// A directory follows the DNS names of indexes.
type directory struct {
	config   Config
	endpoint *decent.Endpoint
	moved    func(index int, grace time.Duration)
	queries  chan struct{}
	started  time.Time

	ctx       context.Context
	cancel    context.CancelFunc
	followers sync.WaitGroup

	mu      sync.Mutex
	entries map[int]*entry
}

type entry struct {
	servers      []netip.Addr
	former       []netip.Addr // left out by the last change
	changed      time.Time
	err          error // of the latest look-up
	interval     time.Duration
	servingSince time.Time
	used         time.Time
	holds        int           // registrations that need it
	tried        chan struct{} // closed once there is something to go by
	hurry        chan struct{}
}

func newDirectory(config Config, endpoint *decent.Endpoint, moved func(int, time.Duration)) *directory {
	d := &directory{config: config, endpoint: endpoint, moved: moved, started: time.Now(), queries: make(chan struct{}, maxQueries), entries: map[int]*entry{}}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	return d
}

func (d *directory) prefetch(limit int) {
	if d.config.Zone.Modulus <= limit {
		for index := range d.config.Zone.Modulus {
			d.hold(index, +1)
		}
	}
}

// use returns an index's entry, and starts to follow it if it is new.
func (d *directory) use(index int) *entry {
	e := d.entries[index]
	if e == nil {
		e = &entry{tried: make(chan struct{}), hurry: make(chan struct{}, 1)}
		d.entries[index] = e
		if own := d.config.Zone.ServersOf(index); len(own) > 0 {
			d.set(e, own)
			if d.config.DNS == nil {
				close(e.tried)
				if !e.servingSince.IsZero() { // its own zone never changes
					e.servingSince = d.started
				}
			}
		}
		if d.config.DNS != nil && d.ctx.Err() == nil {
			d.followers.Go(func() {
				decent.FollowName(d.ctx, d, d.config.Zone.Name(index), d.config.Refresh, e.hurry, func(r decent.DNSResult) bool {
					return d.update(index, e, r)
				})
			})
		}
	}
	e.used = time.Now()
	return e
}

// LookupAddrs makes the directory a [decent.DNS] that waits its turn.
func (d *directory) LookupAddrs(ctx context.Context, name string) ([]netip.Addr, time.Duration, error) {
	d.queries <- struct{}{}
	defer func() { <-d.queries }()
	return d.config.DNS.LookupAddrs(ctx, name)
}

// update takes in a result, and reports whether the index is still of interest.
func (d *directory) update(index int, e *entry, result decent.DNSResult) bool {
	d.mu.Lock()
	changed, grace := result.Err == nil && !slices.Equal(e.servers, result.Addrs), e.interval
	if e.err = result.Err; e.err == nil {
		e.interval = result.Next
		d.set(e, result.Addrs)
	}
	select {
	case <-e.tried:
	default:
		close(e.tried)
	}
	wanted := e.holds > 0 || !e.servingSince.IsZero() || time.Since(e.used) < idleLimit
	if !wanted {
		delete(d.entries, index)
	}
	d.mu.Unlock()
	if changed {
		d.endpoint.Config().Log.Debug("servers changed", "name", d.config.Zone.Name(index), "servers", result.Addrs)
		d.moved(index, grace)
	}
	return wanted
}

func (d *directory) set(e *entry, servers []netip.Addr) {
	if !slices.Equal(e.servers, servers) {
		e.former = slices.DeleteFunc(slices.Clone(e.servers), func(old netip.Addr) bool { return slices.Contains(servers, old) })
		e.servers, e.changed = servers, time.Now()
	}
	if !slices.ContainsFunc(servers, d.endpoint.IsLocal) {
		e.servingSince = time.Time{}
	} else if e.servingSince.IsZero() {
		e.servingSince = time.Now()
	}
}

// hold keeps an index followed (+1), or lets it go (-1).
func (d *directory) hold(index, change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.use(index).holds += change
}

// servers returns the servers of these indexes, as far as they are known now.
func (d *directory) servers(indexes []int) map[netip.Addr]bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	all := map[netip.Addr]bool{}
	for _, index := range indexes {
		for _, server := range d.use(index).servers {
			all[server] = true
		}
	}
	return all
}

// await returns the servers of an index, waiting for DNS only if it has none.
func (d *directory) await(ctx context.Context, index int) ([]netip.Addr, error) {
	d.mu.Lock()
	e := d.use(index)
	servers := e.servers
	d.mu.Unlock()
	if len(servers) > 0 {
		return servers, nil
	}
	select {
	case <-e.tried:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(e.servers) == 0 {
		wake(e.hurry)
		return nil, e.err
	}
	return e.servers, nil
}

// formerServers returns the servers that an index has lost so lately that some
// registrants may not know yet.
func (d *directory) formerServers(index int) []netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.use(index); time.Since(e.changed) < 2*e.interval {
		return e.former
	}
	return nil
}

// hurry has an index's name looked up again soon.
func (d *directory) hurry(index int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	wake(d.use(index).hurry)
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// servedFor returns for how long this node has been a server of an index.
func (d *directory) servedFor(index int) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	e := d.use(index)
	if e.servingSince.IsZero() {
		wake(e.hurry) // whoever asks may have newer records
		return 0
	}
	return time.Since(e.servingSince)
}

func (d *directory) status() []IndexStatus {
	d.mu.Lock()
	defer d.mu.Unlock()
	var all []IndexStatus
	for _, index := range slices.Sorted(maps.Keys(d.entries)) {
		e := d.entries[index]
		all = append(all, IndexStatus{index, d.config.Zone.Name(index), append([]netip.Addr{}, e.servers...), !e.servingSince.IsZero()})
	}
	return all
}

// problems names the first index with each kind of trouble, since it is usually all of them.
func (d *directory) problems() []decent.Problem {
	d.mu.Lock()
	defer d.mu.Unlock()
	found := map[string]bool{}
	var problems []decent.Problem
	add := func(code, message, fix string) {
		if !found[code] {
			found[code], problems = true, append(problems, decent.Problem{Code: code, Message: message, Fix: fix})
		}
	}
	for _, index := range slices.Sorted(maps.Keys(d.entries)) {
		switch e := d.entries[index]; {
		case errors.Is(e.err, decent.ErrNotValidated):
			add("dnssec-refused", fmt.Sprintf("the servers of index %d are not taken from DNS: %v", index, e.err),
				"check that the zone is signed, that its signatures are current, and that dns-servers names a validating resolver with a chain of trust to it")
		case e.err != nil && len(e.servers) == 0:
			add("dns-no-servers", fmt.Sprintf("the servers of index %d are unknown: %v", index, e.err),
				"check suffix, modulus and dns-servers in [pull], and that the zone has a record for every index")
		case e.err != nil:
			add("dns-failing", fmt.Sprintf("DNS is failing, so the last known servers stay in use: %v", e.err),
				"check the DNS server; until then this node misses changes to the zone")
		case len(e.servers) > 0 && !slices.ContainsFunc(e.servers, d.endpoint.CanReach):
			add("address-family", fmt.Sprintf("%s has no server of this node's address family", d.config.Zone.Name(index)),
				"give the index a server with both an IPv4 and an IPv6 address, or this node an RLOC of the other family")
		}
	}
	return problems
}

func (d *directory) close() {
	d.mu.Lock()
	d.cancel() // under the lock, so that no follower starts afterwards
	d.mu.Unlock()
	d.followers.Wait()
}
