package main

import (
	"net/netip"

	"github.com/vishvananda/netlink"
)

const vxlanPort = 4789

func (b *bench) startVXLAN(t *tunnel, mtu int) error {
	for side, host := range b.hosts {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.MTU = t.device(), mtu
		link := &netlink.Vxlan{
			LinkAttrs: attrs, VxlanId: int(t.plot), Port: vxlanPort, UDPCSum: true,
			SrcAddr: t.outer(side).AsSlice(), Group: t.outer(1 - side).AsSlice(),
		}
		if err := host.Netlink.LinkAdd(link); err != nil {
			return err
		}
		if err := host.PutAddress(t.device(), netip.PrefixFrom(t.inner(side), 24)); err != nil {
			return err
		}
	}
	return nil
}
