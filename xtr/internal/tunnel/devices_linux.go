package tunnel

import (
	"slices"

	"github.com/lisp-decent/lisp-decent/xtr/internal/groups"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tun"
)

// Devices holds a node's TUN devices for one tunnel after another, so that the host keeps
// its addresses, routes and sockets through a reload. The zero value holds none.
type Devices struct{ all map[deviceKey]*device }

type deviceKey struct {
	instance        uint32
	name, namespace string
}

type device struct {
	*tun.Device
	joins *groups.Joins // of the last tunnel that had it
}

func keyOf(in Instance) deviceKey { return deviceKey{in.ID, in.Device, in.Namespace} }

func (d *Devices) open(in Instance, queues int, offload bool) (*device, error) {
	if d.all[keyOf(in)] == nil {
		made, err := tun.Open(in.Device, queues)
		if err != nil {
			return nil, err
		}
		if d.all == nil {
			d.all = map[deviceKey]*device{}
		}
		d.all[keyOf(in)] = &device{Device: made}
	}
	return d.all[keyOf(in)], d.all[keyOf(in)].Resume(offload)
}

// Retain removes all devices but those of these instances, with their addresses and
// routes. No tunnel may be open.
func (d *Devices) Retain(instances []Instance) {
	for key, each := range d.all {
		if !slices.ContainsFunc(instances, func(in Instance) bool { return keyOf(in) == key }) {
			each.Close()
			delete(d.all, key)
		}
	}
}
