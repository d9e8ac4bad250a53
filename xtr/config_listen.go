package xtr

import (
	"fmt"
	"net/netip"
	"strings"
)

func parseListenAddr(text string) (netip.AddrPort, error) {
	if port, local := strings.CutPrefix(strings.ToLower(text), "localhost:"); local {
		text = "127.0.0.1:" + port
	}
	addr, err := netip.ParseAddrPort(text)
	if err != nil {
		return addr, fmt.Errorf(`%q is not an address with a port; write one such as "127.0.0.1:4380"`, text)
	}
	return addr, nil
}

func (v validator) listeners() {
	web, metrics := v.Web.Listen, v.Metrics.Listen
	v.require(!web.IsValid() || web.Addr().IsLoopback(), "web.listen", `the page has no password, so write a loopback address such as "127.0.0.1:4380", and use ssh -L from elsewhere`)
	v.require(!web.IsValid() || web.Port() != 0, "web.listen", "write a port other than 0")
	v.require(!metrics.IsValid() || metrics != web, "metrics.listen", "the page listens there; write another port")
	v.require(!metrics.IsValid() || metrics.Port() != 0, "metrics.listen", "write a port other than 0")
}
