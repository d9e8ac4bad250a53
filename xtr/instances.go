package xtr

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// namedNamespaces is where "ip netns" keeps them.
const namedNamespaces = "/run/netns"

// instances returns the virtual networks for which the node needs a device. Unless
// an [[instance]] says otherwise, the first that the file mentions gets the device's
// plain name, and the others that name with their instance-ID.
func (c *Config) instances() []tunnel.Instance {
	var all []tunnel.Instance
	for _, eid := range slices.Concat(c.EIDs, c.reached()) {
		known := slices.ContainsFunc(all, func(in tunnel.Instance) bool { return in.ID == eid.Instance() })
		if c.Tunnel.Device != NoDevice && eid.Kind() == wire.KindIP && !known {
			all = append(all, c.instance(eid.Instance(), len(all) == 0))
		}
	}
	return all
}

func (c *Config) instance(id uint32, first bool) tunnel.Instance {
	of := func(kind wire.Kind, eids []wire.EID) (prefixes []netip.Prefix) {
		for _, eid := range eids {
			if eid.Instance() == id && eid.Kind() == kind {
				prefixes = append(prefixes, eid.Prefix())
			}
		}
		return prefixes
	}
	in := tunnel.Instance{
		ID: id, Device: c.Tunnel.Device, EIDs: of(wire.KindIP, c.EIDs), Groups: of(wire.KindGroup, c.EIDs), Overlay: of(wire.KindIP, c.reached()),
		PETRRoutes: of(wire.KindIP, c.Proxy.PETRRoutes), ServePETR: of(wire.KindIP, c.Proxy.ServePETR),
	}
	for _, site := range c.Sites {
		if c.Tunnel.Encryption == EncryptionRequired {
			in.Sites = append(in.Sites, of(wire.KindIP, site.EIDs)...)
		}
	}
	// The host has its own route to its own subnet.
	in.Routes = slices.DeleteFunc(slices.Concat(in.Overlay, in.PETRRoutes, of(wire.KindGroup, c.Tunnel.MulticastRoutes)),
		func(route netip.Prefix) bool { return slices.Contains(in.EIDs, route) })
	if !first {
		in.Device = fmt.Sprintf("%s.%d", in.Device, id)
	}
	if i := c.instanceIndex(id); i >= 0 {
		in.Device, in.Namespace = cmp.Or(c.Instances[i].Device, in.Device), c.Instances[i].Namespace
		if in.Namespace != "" && !filepath.IsAbs(in.Namespace) {
			in.Namespace = filepath.Join(namedNamespaces, in.Namespace)
		}
	}
	return in
}

func (c *Config) instanceIndex(id uint32) int {
	return slices.IndexFunc(c.Instances, func(in InstanceConfig) bool { return uint32(in.ID) == id })
}

// tunnelRoutes returns what the host itself routes into the tunnel.
func (c *Config) tunnelRoutes() (routes []netip.Prefix) {
	for _, in := range c.instances() {
		if in.Namespace == "" {
			routes = append(routes, in.Routes...)
		}
	}
	return routes
}

// forwards reports whether the node is a proxy for addresses outside the overlay.
func (c *Config) forwards() bool { return len(c.Proxy.ServePETR) > 0 || c.Proxy.ServePITR }

// encrypts reports whether the node has a tunnel, and encrypts it.
func (c *Config) encrypts() bool {
	return c.Tunnel.Encryption == EncryptionRequired && len(c.instances()) > 0
}
