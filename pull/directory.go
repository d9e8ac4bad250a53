package pull

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/hashring"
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

var errIndexDropped = errors.New("the index is no longer in use")

// A directory follows the DNS names of indexes.
type directory struct {
	endpoint  *decent.Endpoint
	saved     *savedState
	moved     func(index int) // called without the lock
	queries   chan struct{}
	followers sync.WaitGroup

	mu     sync.Mutex
	config Config
	// editions are the node's own zones whose handover may not be over, the oldest
	// first. They give an index its history when it is first used.
	editions      []edition
	layout        *layout
	prefetchLimit int
	entries       map[int]*entry
	closed        bool
}

type edition struct {
	zone  Zone
	since time.Time
}

func newDirectory(endpoint *decent.Endpoint, saved *savedState, moved func(int)) *directory {
	return &directory{
		endpoint: endpoint, saved: saved, moved: moved, queries: make(chan struct{}, maxQueries),
		layout: new(layout), prefetchLimit: clientPrefetch, entries: map[int]*entry{},
	}
}

// configure starts to go by these settings. It does not call moved.
func (d *directory) configure(config Config) {
	d.mu.Lock()
	defer d.mu.Unlock()
	latest := edition{config.Zone, time.Now()}
	d.config, d.editions = config, append(d.editions, latest)
	for len(d.editions) > 1 && time.Since(d.editions[1].since) > d.editions[1].zone.handover() {
		d.editions = d.editions[1:]
	}
	for index, e := range d.entries {
		if config.DNS == nil {
			e.answered, e.err = false, nil
			d.saved.putServers(index, nil)
		}
		d.adopt(index, e, latest)
		d.follow(index, e)
	}
}

// reshape follows the indexes of a new layout.
func (d *directory) reshape(l *layout) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.layout = l
	d.prefetch()
}

// prune drops the indexes that nothing needs any more.
func (d *directory) prune() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for index, e := range d.entries {
		if !d.wanted(index, e) {
			d.drop(index, e)
		}
	}
}

func (d *directory) becomeServer() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.prefetchLimit = serverPrefetch
	d.prefetch()
}

func (d *directory) prefetch() {
	for index := range d.layout.span(d.prefetchLimit) {
		d.use(index)
	}
}

// use returns an index's entry, and starts to follow it if it is new.
func (d *directory) use(index int) *entry {
	e := d.entries[index]
	if e == nil {
		e = newEntry()
		d.entries[index] = e
		for _, own := range d.editions {
			d.adopt(index, e, own)
		}
		if d.config.DNS != nil { // it may have said otherwise until now
			if e.served = (tenure{}); e.serving.exists() {
				e.serving.since = time.Now()
			}
		}
		d.follow(index, e)
	}
	e.used = time.Now()
	return e
}

func (d *directory) drop(index int, e *entry) {
	e.stop()
	delete(d.entries, index)
	d.saved.putServers(index, nil)
}

// adopt gives an index the servers in the node's own zone, unless DNS has answered.
func (d *directory) adopt(index int, e *entry, own edition) {
	if servers := own.zone.ServersOf(index); len(servers) > 0 && !e.answered {
		d.move(index, e, move{to: servers, at: own.since, handover: own.zone.handover()})
	}
}

func (d *directory) move(index int, e *entry, m move) (changed bool) {
	if changed = !slices.Equal(e.servers, m.to); changed {
		e.apply(m, d.endpoint.IsLocal)
		d.expire(index, e)
	}
	return changed
}

func (d *directory) expire(index int, e *entry) {
	if d.closed {
		return
	}
	e.expire(func() {
		d.mu.Lock()
		d.expire(index, e)
		d.mu.Unlock()
		d.moved(index)
	})
}

func (d *directory) follow(index int, e *entry) {
	if e.stopFollow(); d.config.DNS == nil || d.closed {
		e.markTried()
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	e.stopFollow = cancel
	dns, name, refresh := queuedDNS{d.config.DNS, d.queries}, d.config.Zone.Name(index), d.config.Refresh
	d.followers.Go(func() {
		decent.FollowName(ctx, dns, name, refresh, e.hurry, func(result decent.DNSResult) bool {
			if d.update(ctx, index, e, result) {
				d.endpoint.Config().Log.Debug("servers changed", "name", name, "servers", result.Addrs)
				d.moved(index)
			}
			return ctx.Err() == nil
		})
	})
}

// queuedDNS is a [decent.DNS] that waits its turn.
type queuedDNS struct {
	dns     decent.DNS
	queries chan struct{}
}

func (q queuedDNS) LookupAddrs(ctx context.Context, name string) ([]netip.Addr, time.Duration, error) {
	q.queries <- struct{}{}
	defer func() { <-q.queries }()
	return q.dns.LookupAddrs(ctx, name)
}

// update takes in a result, and reports whether the index's servers have changed.
func (d *directory) update(ctx context.Context, index int, e *entry, result decent.DNSResult) (changed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	servers := result.Addrs
	if e.err = result.Err; e.err != nil {
		servers = d.saved.servers(index)
	}
	if len(servers) > 0 {
		e.ttl = max(e.ttl, result.TTL)
		m := move{to: servers, at: time.Now(), lag: e.ttl + dnsSlack}
		if e.answered { // a stand-in for DNS needs no long handover
			m.handover = d.layout.handover
		}
		if changed, e.answered = d.move(index, e, m), true; changed {
			e.ttl = result.TTL
		}
		d.saved.putServers(index, servers)
	}
	if e.markTried(); !d.wanted(index, e) {
		d.drop(index, e)
	}
	return changed
}

func (d *directory) wanted(index int, e *entry) bool {
	active := index < d.layout.span(d.prefetchLimit) || e.serving.exists() || time.Since(e.used) < idleLimit
	return e.holds > 0 || active && index < d.layout.span(hashring.MaxModulus)
}

// hold keeps an index followed (+1), or lets it go (-1).
func (d *directory) hold(index, change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.use(index).holds += change
}

// holders returns where to register for these indexes: with their servers, and
// with their former ones, which others may still ask.
func (d *directory) holders(indexes []int) map[netip.Addr]bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	all := map[netip.Addr]bool{}
	for _, index := range indexes {
		e := d.use(index)
		for _, server := range e.servers {
			all[server] = true
		}
		for server := range e.former {
			all[server] = true
		}
	}
	return all
}

// await returns the servers of an index, waiting for DNS only if it has none.
func (d *directory) await(ctx context.Context, index int) ([]netip.Addr, error) {
	d.mu.Lock()
	e := d.use(index)
	servers, closed := e.servers, d.closed
	d.mu.Unlock()
	if len(servers) > 0 {
		return servers, nil
	}
	if closed { // nobody asks DNS any more
		return nil, net.ErrClosed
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
		return nil, cmp.Or(e.err, errIndexDropped)
	}
	return e.servers, nil
}

// formerServers returns the servers that an index has lost so lately that some
// registrants may not know yet.
func (d *directory) formerServers(index int) []netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.SortedFunc(maps.Keys(d.use(index).former), netip.Addr.Compare)
}

// hurry has an index's name looked up again soon.
func (d *directory) hurry(index int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	wake(d.use(index).hurry)
}

// settled reports whether every registrant has had time to learn that this node
// serves an index, and to register since it was last cut off, and none has left.
func (d *directory) settled(index int, reconnected time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	e, warmUp := d.use(index), max(decent.RegisterInterval, d.config.Refresh)+renewalSlack
	if !e.serving.exists() {
		wake(e.hurry) // whoever asks may have newer records
	}
	return time.Since(reconnected) >= warmUp && (e.serving.complete(warmUp) || e.served.complete(warmUp))
}

func (d *directory) status() []IndexStatus {
	d.mu.Lock()
	defer d.mu.Unlock()
	var all []IndexStatus
	for _, index := range d.followed(d.layout.span(hashring.MaxModulus)) {
		e := d.entries[index]
		all = append(all, IndexStatus{index, d.config.Zone.Name(index), append([]netip.Addr{}, e.servers...), e.serving.exists()})
	}
	return all
}

// followed returns the indexes below a modulus that have an entry, in order.
func (d *directory) followed(modulus int) []int {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(d.entries)), func(index int) bool { return index >= modulus })
}

func (d *directory) close() {
	d.mu.Lock()
	d.closed = true
	for _, e := range d.entries {
		e.stop()
	}
	d.mu.Unlock()
	d.followers.Wait()
}
