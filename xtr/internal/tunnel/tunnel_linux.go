package tunnel

import (
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

const (
	// maxLanes bounds the memory that buffers take on a large host.
	maxLanes = 8
	// How many of each a node sends in a second, and at once.
	icmpRate = 100
	missRate = 5000
	// heldBytes bounds an instance's packets that wait for a mapping.
	heldBytes = 4 << 20
	// smrRepeat is when a change is announced again, since the first SMR may have been
	// held back by its rate limit, or sent on the link that had just died.
	smrRepeat = 3 * time.Second
)

// A Tunnel is a node's devices and data sockets.
type Tunnel struct {
	config    Config
	drops     *decent.Drops
	lanes     int
	version   uint16 // of this node's mappings
	started   time.Time
	instances []*instance
	responder *decent.Responder

	ports       atomic.Pointer[map[netip.Addr]*port] // by bound and by public address; replaced, never changed
	running     bool                                 // the ports have their workers
	sources     []netip.Addr                         // that the map-caches were planned for
	groupSocket decent.Socket
	paths       *paths.Table
	sessions    *session.Table // nil if nothing is ever encrypted
	// proxies may send from outside the overlay; via is on the explicit paths to this node.
	proxies, via mapcache.Hops

	// late judges the packets that have had to wait for a mapping.
	lateMu sync.Mutex
	late   *etr

	// "Too big" has its own limit, so that a scan's errors cannot stall a transfer.
	icmp, tooBig, misses *rate.Limiter
	locatorStatus        atomic.Uint32
	expiring             expiring
	suspects             [len(suspicions)]atomic.Pointer[Suspect]

	closing       atomic.Bool
	itrs, workers sync.WaitGroup
}

// laneCount is fixed, since the devices' queues outlive a tunnel and GOMAXPROCS may change.
var laneCount = sync.OnceValue(func() int { return min(runtime.GOMAXPROCS(0), maxLanes) })

// Open binds the data port and makes the devices, which stay down until Start.
func Open(config Config) (*Tunnel, error) {
	t := &Tunnel{
		config: config, drops: config.Endpoint.Drops(), lanes: laneCount(),
		version: config.Endpoint.Config().MapVersion, started: time.Now(),
		icmp: rate.NewLimiter(icmpRate, icmpRate), tooBig: rate.NewLimiter(icmpRate, icmpRate), misses: rate.NewLimiter(missRate, missRate),
	}
	var sealing int
	if config.Sessions != nil {
		t.sessions, sealing = config.Sessions, session.Overhead
	}
	t.ports.Store(&map[netip.Addr]*port{})
	err := t.open()
	t.paths = paths.New(paths.Config{
		Endpoint: config.Endpoint, Write: t.sendProbe, MTU: config.MTU, Sealing: sealing, Interval: config.ProbeInterval,
		EchoNonce: config.EchoNonce, Opened: func(local, remote netip.Addr) { config.Guard.Before(config.Endpoint.BoundOf(local), remote) },
		Failed: t.Solicited,
	})
	if err != nil {
		t.Close()
		return nil, err
	}
	t.updateLocatorStatus()
	return t, nil
}

func (t *Tunnel) open() error {
	if err := t.Rebind(t.config.Endpoint.Bound()); err != nil {
		return err
	}
	for _, settings := range t.config.Instances {
		device, err := t.config.Devices.open(settings, t.lanes, t.config.Offload)
		if err != nil {
			return err
		}
		t.instances = append(t.instances, newInstance(settings, device))
	}
	return t.joinUnderlayGroup()
}

// Start sets the addresses and routes, and begins to forward.
func (t *Tunnel) Start(system decent.System, responder *decent.Responder) error {
	t.responder, t.proxies = responder, t.hopsAt(slices.Concat(t.config.PETRs, t.config.PITRs))
	for _, preference := range t.config.Endpoint.Config().Preferences {
		t.via = append(t.via, t.hopsAt(preference.Via)...)
	}
	for _, in := range t.instances {
		if err := t.startInstance(in, system); err != nil {
			return err
		}
	}
	t.late = t.newETR(netip.Addr{}, 0, lateSlot)
	for lane := range t.lanes {
		for _, in := range t.instances {
			t.itrs.Go(t.newITR(in, lane, lane).run)
		}
	}
	t.running, t.sources = true, slices.Concat(t.config.Endpoint.RLOCs(), t.config.Endpoint.Bound())
	for _, rloc := range t.config.Endpoint.Bound() {
		t.startPort((*t.ports.Load())[rloc])
	}
	if t.groupSocket != nil {
		t.workers.Go(func() {
			t.newETR(t.config.Endpoint.SourceFor(nil, t.config.UnderlayGroup, 0), 0, lateSlot).runGroup(t.groupSocket)
		})
	}
	return nil
}

func (t *Tunnel) instance(id uint32) *instance {
	for _, in := range t.instances {
		if in.ID == id {
			return in
		}
	}
	return nil
}

// Solicited has what is cached for an EID looked up again.
func (t *Tunnel) Solicited(eid wire.EID) {
	if in := t.instance(eid.Instance()); in != nil && eid.Kind() == wire.KindIP {
		in.cache.Solicit(eid)
	}
}

// Moved makes new plans if the node's RLOCs have changed, and tells its peers.
func (t *Tunnel) Moved() {
	sources := slices.Concat(t.config.Endpoint.RLOCs(), t.config.Endpoint.Bound())
	for _, in := range t.instances {
		if in.joins.Repeat(); !slices.Equal(sources, t.sources) {
			in.cache.Replan()
			in.senders.Replan()
			in.petr.Store(t.petrEntry(in))
		}
	}
	t.sources = sources
	t.MappingChanged()
}

// Probed takes what may be the answer to a probe.
func (t *Tunnel) Probed(message []byte, from netip.AddrPort) { t.paths.Receive(message, from) }

// MappingChanged tells the nodes that this one has lately sent to that its own
// mappings have changed (RFC 9301 §6.1).
func (t *Tunnel) MappingChanged() {
	t.updateLocatorStatus()
	t.solicitPeers()
	time.AfterFunc(smrRepeat, t.solicitPeers)
}

func (t *Tunnel) solicitPeers() {
	var eids []wire.EID
	for _, in := range t.instances {
		for _, prefix := range in.EIDs {
			eids = append(eids, wire.PrefixEID(in.ID, prefix))
		}
	}
	for _, path := range t.paths.Status() {
		if (path.Up || path.Local != t.sourceOn(path)) && t.responder != nil && !t.closing.Load() {
			t.responder.Solicit(path.Domain, t.sourceOn(path), path.Remote, eids...)
		}
	}
}

// sourceOn returns a path's own end, unless the node has left that.
func (t *Tunnel) sourceOn(path paths.Status) netip.Addr {
	e := t.config.Endpoint
	if slices.Contains(e.SourcesFor(path.Domain, path.Remote), path.Local) || wire.IsNodeRLOC(path.Local) {
		return path.Local
	}
	return e.SourceFor(path.Domain, path.Remote, 0)
}

// TalksInClear reports whether the node exchanges cleartext with an RLOC.
func (t *Tunnel) TalksInClear(rloc netip.Addr) bool {
	return t.paths.InClear(rloc) || t.proxies.Find(mapcache.Origin{Addr: rloc}) != nil
}

// Paths reports on the paths in use.
func (t *Tunnel) Paths() []paths.Status {
	return slices.DeleteFunc(t.paths.Status(), func(path paths.Status) bool { return path.Local != t.sourceOn(path) })
}

// Status reports on each device, with up to limit entries of its map-cache.
func (t *Tunnel) Status(limit int) []DeviceStatus {
	offload := true
	for _, p := range *t.ports.Load() {
		offload = offload && !slices.ContainsFunc(p.all(), func(s *udp.Socket) bool { return !s.Offload() })
	}
	var all []DeviceStatus
	for _, in := range t.instances {
		all = append(all, DeviceStatus{in.Device, in.ID, offload && in.offload, in.cache.Entries(limit)})
	}
	return all
}

// Pause stops taking packets from the devices, where they then wait for the next tunnel.
func (t *Tunnel) Pause() {
	t.closing.Store(true)
	for _, in := range t.instances {
		for _, queue := range in.device.Queues {
			queue.Interrupt()
		}
	}
	t.itrs.Wait()
}

// Close stops forwarding. The devices stay.
func (t *Tunnel) Close() {
	t.Pause()
	for _, p := range *t.ports.Load() {
		p.close()
	}
	if t.groupSocket != nil {
		_ = t.groupSocket.Close() // a UDP socket has nothing to flush
	}
	t.workers.Wait()
	t.paths.Close()
	for _, in := range t.instances {
		in.stop()
	}
}
