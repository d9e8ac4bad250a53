//go:build !linux

package tunnel

import (
	"errors"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
)

// A Tunnel cannot be opened on this system, so its methods are never called.
type Tunnel struct{}

// Open fails.
func Open(Config) (*Tunnel, error) {
	return nil, errors.New(`a tunnel device needs Linux; set device = "none" in [tunnel] to run without one`)
}

func (*Tunnel) Start(decent.System) error { return errors.ErrUnsupported }
func (*Tunnel) Send([]byte, netip.Addr)   {}
func (*Tunnel) Status(int) []DeviceStatus { return nil }
func (*Tunnel) Close()                    {}
