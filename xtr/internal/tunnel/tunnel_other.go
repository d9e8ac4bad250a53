//go:build !linux

package tunnel

import (
	"errors"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/paths"
)

// A Tunnel cannot be opened on this system, so its methods are never called.
type Tunnel struct{}

// Devices holds none on this system.
type Devices struct{}

func (*Devices) Retain([]Instance) {}

// Open fails.
func Open(Config) (*Tunnel, error) {
	return nil, errors.New(`a tunnel device needs Linux; set device = "none" in [tunnel] to run without one`)
}

func (*Tunnel) Start(decent.System, *decent.Responder) error { return errors.ErrUnsupported }
func (*Tunnel) Rebind([]netip.Addr) error                    { return errors.ErrUnsupported }
func (*Tunnel) Moved()                                       {}
func (*Tunnel) Probed([]byte, netip.AddrPort)                {}
func (*Tunnel) Send([]byte, netip.Addr, netip.AddrPort)      {}
func (*Tunnel) Solicited(wire.EID)                           {}
func (*Tunnel) MappingChanged()                              {}
func (*Tunnel) Suspects() []Suspect                          { return nil }
func (*Tunnel) TalksInClear(netip.Addr) bool                 { return false }
func (*Tunnel) Paths() []paths.Status                        { return nil }
func (*Tunnel) Status(int) []DeviceStatus                    { return nil }
func (*Tunnel) Pause()                                       {}
func (*Tunnel) Close()                                       {}
