package xtr

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// explainBind turns a failure to bind into a line that says what to do.
func explainBind(err error) error {
	op, ok := errors.AsType[*net.OpError](err)
	if !ok || op.Op != "listen" || op.Addr == nil {
		return err
	}
	addr, parseErr := netip.ParseAddrPort(op.Addr.String())
	key := "rlocs"
	if addr.Port() != wire.ControlPort && addr.Port() != wire.DataPort {
		key = "dns-listen"
	}
	switch {
	case parseErr != nil:
		return err
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("port %d on %v is in use; stop the program that has it, or write another address in %s (%w)", addr.Port(), addr.Addr(), key, op.Err)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%v is not an address of this host; write one that is in %s (%w)", addr.Addr(), key, op.Err)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("port %d needs root or CAP_NET_BIND_SERVICE; run with sudo, or write a port above 1023 in %s (%w)", addr.Port(), key, op.Err)
	default:
		return err
	}
}
