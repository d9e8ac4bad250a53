package push

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// hearsayLife is how long an address from someone else's list is tried.
	hearsayLife = decent.RegistrationTimeout
	// A member that fell silent may be on the far side of a partition, and has
	// forgotten us as we have it. So it is tried for long, though ever more rarely.
	formerLife     = 30 * 24 * time.Hour
	formerMaxRetry = 30 * time.Minute
	// maxPeers bounds what member lists can make a node hold and send.
	maxPeers = 10_000
)

// A roster is everyone with whom this node registers: the members in its store,
// and those who may become one.
//
// The store's watchers take its lock, and it takes the registrar's. So it must
// not write to the store, and what the registrar asks of it must not lock.
type roster struct {
	system *System
	traits sync.Map // netip.Addr to traits, for the registrar

	mu      sync.Mutex
	group   netip.Addr
	own     map[decent.Claim]store.Registration
	peers   map[netip.Addr]*peer // under each of a peer's addresses
	byOwner map[wire.XTRID]*peer
	seeds   map[string][]netip.Addr
	members int
}

// A peer is one node, as far as this one can tell.
type peer struct {
	addr   netip.Addr   // to which registrations go
	addrs  []netip.Addr // all its RLOCs
	owners []wire.XTRID // under which it is in the store; one, unless it lost its state
	former bool         // it has been a member, and did not say that it left
	since  time.Time    // when it was last heard of
}

type traits struct {
	member, seed bool
	others       []netip.Addr // at which it can be reached too
}

func (p *peer) member() bool { return len(p.owners) > 0 }

func (p *peer) ownersBut(owner wire.XTRID) []wire.XTRID {
	return slices.DeleteFunc(slices.Clone(p.owners), func(id wire.XTRID) bool { return id == owner })
}

func newRoster(system *System) *roster {
	return &roster{
		system: system, own: map[decent.Claim]store.Registration{}, peers: map[netip.Addr]*peer{}, byOwner: map[wire.XTRID]*peer{},
		seeds: map[string][]netip.Addr{},
	}
}

func (r *roster) traitsOf(addr netip.Addr) traits {
	value, _ := r.traits.Load(addr)
	t, _ := value.(traits)
	return t
}

func (r *roster) lacks(addr netip.Addr) bool { return !r.traitsOf(addr).member }

func (r *roster) addrsOf(addr netip.Addr) []netip.Addr {
	return append([]netip.Addr{addr}, r.traitsOf(addr).others...)
}

func (r *roster) maxRetry(addr netip.Addr) time.Duration {
	if r.traitsOf(addr).seed {
		return time.Minute
	}
	return formerMaxRetry
}

// isLowest reports whether no member has a lower address than this node.
func (r *roster) isLowest() bool {
	members, own := r.memberAddrs(), r.system.endpoint.RLOCs()
	return len(members) == 0 || len(own) == 0 || own[0].Less(members[0])
}

// register sends one of this node's registrations to everyone.
func (r *roster) register(reg store.Registration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.own[decent.ClaimOf(reg)] = reg; reg.Record.TTL == 0 {
		delete(r.own, decent.ClaimOf(reg))
	}
	r.system.registrar.Put(reg, r.targets()...)
}

func (r *roster) targets() []netip.Addr {
	if !r.group.IsValid() {
		return nil
	}
	var targets []netip.Addr
	if r.system.config.Multicast != nil {
		targets = append(targets, r.group)
	}
	for _, p := range r.list() {
		targets = append(targets, p.addr)
	}
	return targets
}

// list returns each peer once, in order.
func (r *roster) list() []*peer {
	var all []*peer
	for addr, p := range r.peers {
		if addr == p.addr {
			all = append(all, p)
		}
	}
	slices.SortFunc(all, func(a, b *peer) int { return a.addr.Compare(b.addr) })
	return all
}

// regroup starts over in another group, with the same peers.
func (r *roster) regroup(old, group netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.system.registrar.Forget(old)
	r.group = group
	for _, p := range r.list() {
		r.setOwners(p, nil)
	}
	for _, reg := range r.system.server.Store().Registrations(groupEID(group)) {
		r.apply(store.Change{Registration: reg})
	}
	for _, reg := range r.own {
		r.system.registrar.Put(reg, r.targets()...)
	}
}

// meet returns the peer that has these addresses, which is made if it is new.
// It returns nil for this node itself, and for one that it cannot reach.
func (r *roster) meet(addrs []netip.Addr) (p *peer, isNew bool) {
	endpoint := r.system.endpoint
	addrs = slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return a.IsMulticast() || a.IsUnspecified() })
	reachable := slices.IndexFunc(addrs, endpoint.CanReach)
	if reachable < 0 && len(addrs) > 0 && endpoint.Meshes(r.system.server.Domain()) {
		reachable = 0
	}
	if reachable < 0 || slices.ContainsFunc(addrs, endpoint.IsLocal) {
		return nil, false
	}
	for _, addr := range addrs {
		if p = r.peers[addr]; p != nil {
			return p, false
		}
	}
	if len(r.peers) >= maxPeers {
		endpoint.Drops().Count(dropTooManyPeers)
		return nil, false
	}
	p = &peer{addr: addrs[reachable], addrs: addrs, since: time.Now()}
	for _, addr := range addrs {
		r.peers[addr] = p
	}
	r.setOwners(p, nil)
	if r.group.IsValid() {
		for _, reg := range r.own {
			r.system.registrar.Put(reg, p.addr)
		}
	}
	return p, true
}

func (r *roster) forget(p *peer) {
	r.setOwners(p, nil)
	for _, addr := range append(p.addrs, p.addr) {
		if r.peers[addr] == p {
			delete(r.peers, addr)
		}
	}
	r.traits.Delete(p.addr)
	r.system.registrar.Forget(p.addr)
	r.unsave(p)
}

func (r *roster) setOwners(p *peer, owners []wire.XTRID) {
	if p.member() {
		r.members--
	}
	for _, id := range p.owners {
		delete(r.byOwner, id)
	}
	if p.owners = owners; p.member() {
		r.members++
	}
	for _, id := range owners {
		r.byOwner[id] = p
	}
	others := slices.DeleteFunc(slices.Clone(p.addrs), func(a netip.Addr) bool { return a == p.addr || !r.system.endpoint.CanReach(a) })
	r.traits.Store(p.addr, traits{member: p.member(), seed: r.isSeed(p), others: others})
}

func (r *roster) isSeed(p *peer) bool {
	for _, addrs := range r.seeds {
		if slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return r.peers[addr] == p }) {
			return true
		}
	}
	return false
}

// changed follows the member list in this node's own store.
func (r *roster) changed(change store.Change) {
	if change.Record.EID.Kind() == wire.KindGroup {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.apply(change)
	}
}

func (r *roster) apply(change store.Change) {
	if change.Record.EID != groupEID(r.group) || change.Owner.Outside || change.Owner.Origin != 0 {
		return
	}
	addrs, owner := change.Record.RLOCs(), change.Owner.XTR
	p, _ := r.meet(addrs)
	if p != nil && !change.Removed && !slices.Contains(addrs, p.addr) { // it has kept only its other addresses
		r.forget(p)
		p, _ = r.meet(addrs)
	}
	if other := r.byOwner[owner]; other != nil && (other != p || change.Removed) { // it has gone, or moved
		r.setOwners(other, other.ownersBut(owner))
		if other.since = time.Now(); !change.Expired {
			r.left(other)
		}
	}
	if p == nil || change.Removed {
		return
	}
	r.adopt(p, addrs)
	r.setOwners(p, append(p.ownersBut(owner), owner))
	r.save(p)
}

// left deals with a peer that said goodbye, or moved.
func (r *roster) left(p *peer) {
	switch {
	case p.member():
	case r.system.ctx.Err() != nil: // members that stop together must not all forget each other
	case r.isSeed(p):
		r.unsave(p)
	default:
		r.forget(p)
	}
}

// adopt gives a peer the addresses that it has registered, and drops any other
// peer that turns out to be the same node.
func (r *roster) adopt(p *peer, addrs []netip.Addr) {
	for _, addr := range p.addrs {
		if addr != p.addr && !slices.Contains(addrs, addr) && r.peers[addr] == p {
			delete(r.peers, addr)
		}
	}
	for _, addr := range addrs {
		if other := r.peers[addr]; other != nil && other != p {
			if other.member() { // or one member could cut this node off from another
				continue
			}
			r.forget(other)
		}
		r.peers[addr] = p
	}
	p.addrs = addrs
}

// heard is called when a member's registration arrives.
func (r *roster) heard(member wire.XTRID, from netip.Addr, hello bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := cmp.Or(r.peers[from], r.byOwner[member]); p != nil {
		r.system.registrar.Nudge(p.addr, hello)
	}
}

// learn takes in a member list, and reports whether it had anyone new.
func (r *roster) learn(list wire.Record) (news bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if list.EID.AsGroup() != groupEID(r.group) {
		return false
	}
	for _, locator := range list.Locators {
		entries, _ := wire.ReplicationList(locator.Address)
		for _, entry := range entries {
			_, isNew := r.meet(wire.IPs(entry.Address))
			news = news || isNew
		}
	}
	return news
}

// introduce adds a node that has answered a multicast.
func (r *roster) introduce(addr netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p, isNew := r.meet([]netip.Addr{addr}); p != nil && !isNew {
		r.system.registrar.Nudge(p.addr, false)
	}
}

// setSeeds replaces the addresses of one configured seed.
func (r *roster) setSeeds(name string, addrs []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.seeds[name]
	r.seeds[name] = addrs
	for _, addr := range addrs {
		if p, _ := r.meet([]netip.Addr{addr}); p != nil {
			r.setOwners(p, p.owners)
		}
	}
	for _, addr := range old {
		if p := r.peers[addr]; p != nil && !p.former && !r.isSeed(p) {
			r.forget(p)
		}
	}
}

// prune gives up on those who have not been members for too long.
func (r *roster) prune() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, p := range r.list() {
		life := hearsayLife
		if p.former {
			life = formerLife
		}
		if !p.member() && !r.isSeed(p) && time.Since(p.since) > life {
			r.forget(p)
		}
	}
}

// memberAddrs returns the address at which each other member is reached, in order.
func (r *roster) memberAddrs() []netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	var addrs []netip.Addr
	for _, p := range r.list() {
		if p.member() {
			addrs = append(addrs, p.addr)
		}
	}
	return addrs
}

func (r *roster) alone() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.members == 0
}
