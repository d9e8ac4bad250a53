package xtr

import (
	"fmt"
	"net/netip"
)

func parseListenAddr(text string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(text)
	if err != nil {
		return addr, fmt.Errorf(`%q is not an address with a port; write one such as "127.0.0.1:4380"`, text)
	}
	return addr, nil
}
