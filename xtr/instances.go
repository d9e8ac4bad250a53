package xtr

import (
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// instances returns the virtual networks for which the node needs a device. The
// first that the file mentions gets the device's plain name, and the others that
// name with their instance-ID.
func (c *Config) instances() []tunnel.Instance {
	if c.Tunnel.Device == NoDevice {
		return nil
	}
	var all []tunnel.Instance
	for i, eid := range slices.Concat(c.EIDs, c.Overlay) {
		if eid.Kind() != wire.KindIP {
			continue
		}
		n := slices.IndexFunc(all, func(in tunnel.Instance) bool { return in.ID == eid.Instance() })
		if n < 0 {
			n, all = len(all), append(all, tunnel.Instance{ID: eid.Instance(), Device: c.Tunnel.Device})
			if n > 0 {
				all[n].Device = fmt.Sprintf("%s.%d", c.Tunnel.Device, eid.Instance())
			}
		}
		if i < len(c.EIDs) {
			all[n].EIDs = append(all[n].EIDs, eid.Prefix())
		} else if !slices.Contains(c.EIDs, eid) { // the host has its own route to its own subnet
			all[n].Routes = append(all[n].Routes, eid.Prefix())
		}
	}
	return all
}

var noEncryption = decent.Problem{
	Code:    "no-encryption",
	Message: `this release cannot encrypt yet, so the tunnel runs in clear although encryption is "required"`,
	Fix:     `use it only on a network that you trust, and write encryption = "off" in [tunnel] to accept that`,
}

func (c *Config) lacksEncryption() bool {
	return c.Tunnel.Encryption == EncryptionRequired && len(c.instances()) > 0
}
