package tunnel

import (
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/gaissmai/bart"
	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tun"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

const (
	// maxLanes bounds the memory that buffers take on a large host.
	maxLanes = 8
	// icmpRate is how many ICMP errors a node sends in a second, and at once.
	icmpRate = 100
)

// A Tunnel is a node's devices and data sockets.
type Tunnel struct {
	config    Config
	drops     *decent.Drops
	lanes     int
	sockets   map[netip.Addr][]*udp.Socket // for each RLOC, one in each lane
	instances []*instance
	icmp      *rate.Limiter

	closing atomic.Bool
	workers sync.WaitGroup
}

type instance struct {
	Instance
	device *tun.Device
	local  bart.Lite
	header []byte // the data header of its packets
	cache  *mapcache.Cache
}

// Open binds the data port and makes the devices, which stay down until Start.
func Open(config Config) (*Tunnel, error) {
	t := &Tunnel{
		config: config, drops: config.Endpoint.Drops(), lanes: min(runtime.GOMAXPROCS(0), maxLanes),
		sockets: map[netip.Addr][]*udp.Socket{}, icmp: rate.NewLimiter(icmpRate, icmpRate),
	}
	var err error
	for _, rloc := range config.Endpoint.Config().RLOCs {
		if t.sockets[rloc], err = udp.Listen(netip.AddrPortFrom(rloc, wire.DataPort), t.lanes, config.Offload); err != nil {
			t.Close()
			return nil, err
		}
	}
	for _, settings := range config.Instances {
		in := &instance{Instance: settings, header: wire.DataHeader{HasInstance: settings.ID != 0, Instance: settings.ID}.Append(nil)}
		if in.device, err = tun.Open(settings.Device, t.lanes, config.Offload); err != nil {
			t.Close()
			return nil, err
		}
		for _, prefix := range settings.EIDs {
			in.local.Insert(prefix)
		}
		t.instances = append(t.instances, in)
	}
	return t, nil
}

// Start sets the addresses and routes, and begins to forward.
func (t *Tunnel) Start(system decent.System) error {
	for _, in := range t.instances {
		var hosts []netip.Addr
		for _, prefix := range in.EIDs {
			if prefix.IsSingleIP() {
				hosts = append(hosts, prefix.Addr())
			}
		}
		if err := in.device.Configure(t.config.MTU, hosts, in.Routes); err != nil {
			return err
		}
		in.cache = mapcache.New(mapcache.Config{
			Instance: in.ID, System: system, Underlay: t.config.Endpoint, Release: t.newITR(in, 0).release, Drops: t.drops,
		})
	}
	for lane := range t.lanes {
		for _, in := range t.instances {
			t.workers.Go(t.newITR(in, lane).run)
		}
		for _, sockets := range t.sockets {
			t.workers.Go(t.newETR(sockets[lane], lane).run)
		}
	}
	return nil
}

// Send sends a whole data packet to another node's data port.
func (t *Tunnel) Send(packet []byte, to netip.Addr) {
	if sockets := t.sockets[t.config.Endpoint.SourceFor(to)]; sockets != nil {
		if _, err := sockets[0].Conn.WriteToUDPAddrPort(packet, netip.AddrPortFrom(to, wire.DataPort)); err == nil {
			return
		}
	}
	t.drops.Count(dropSendFailed)
}

// Status reports on each device, with up to limit entries of its map-cache.
func (t *Tunnel) Status(limit int) []DeviceStatus {
	offload := true
	for _, sockets := range t.sockets {
		for _, socket := range sockets {
			offload = offload && socket.Offload()
		}
	}
	var all []DeviceStatus
	for _, in := range t.instances {
		all = append(all, DeviceStatus{in.Device, in.ID, offload && in.device.Offload, in.cache.Entries(limit)})
	}
	return all
}

// Close stops forwarding, and removes the devices with their addresses and routes.
func (t *Tunnel) Close() {
	t.closing.Store(true)
	for _, sockets := range t.sockets {
		udp.CloseAll(sockets)
	}
	for _, in := range t.instances {
		for _, queue := range in.device.Queues {
			queue.Interrupt()
		}
	}
	t.workers.Wait()
	for _, in := range t.instances {
		if in.cache != nil {
			in.cache.Close()
		}
		in.device.Close()
	}
}
