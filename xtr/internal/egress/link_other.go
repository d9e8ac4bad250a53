//go:build !linux

package egress

import (
	"errors"
	"net"
	"net/netip"
	"syscall"

	"github.com/lisp-decent/lisp-decent/decent"
)

// Elsewhere there is no tunnel to stay out of, and no socket is pinned.

func linkOf(netip.Addr) *net.Interface { return nil }

func pin(syscall.RawConn, bool, *net.Interface) error { return errors.ErrUnsupported }

// Inspect finds nothing.
func (*Guard) Inspect() State { return State{} }

// ListenUDP implements [decent.Network].
func (g *Guard) ListenUDP(local netip.AddrPort) (decent.Socket, error) { return g.listenOne(local) }
