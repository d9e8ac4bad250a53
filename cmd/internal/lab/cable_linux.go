package lab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Cable joins two hosts directly, which costs a packet less than a LAN does.
// It returns the name of the new interface on each.
func Cable(a, b *Host, mtu int) (onA, onB string, err error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = a.nextInterface(), mtu
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = b.nextInterface(), netlink.NsFd(b.namespace)
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return "", "", fmt.Errorf("link %s to %s: %w", a.Name, b.Name, err)
	}
	return attrs.Name, veth.PeerName, errors.Join(a.SetLink(attrs.Name, true), b.SetLink(veth.PeerName, true))
}

func (h *Host) nextInterface() string {
	h.interfaces++
	return fmt.Sprintf("eth%d", h.interfaces-1)
}

// PutAddress adds an address to an interface, and brings that up.
func (h *Host) PutAddress(name string, addr netip.Prefix) error {
	link, err := h.Netlink.LinkByName(name)
	if err == nil {
		err = h.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD})
	}
	if err != nil {
		return fmt.Errorf("put %v on %s of %s: %w", addr, name, h.Name, err)
	}
	return h.Netlink.LinkSetUp(link)
}
