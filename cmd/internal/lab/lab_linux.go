package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Lab is a set of hosts and the LANs between them.
type Lab struct {
	// fabric holds the bridges, so that none is made on the real host.
	fabric *Host
	links  int

	mu        sync.Mutex
	hosts     []*Host
	processes []*Process
}

// New makes an empty lab.
func New() (*Lab, error) {
	l := new(Lab)
	var err error
	l.fabric, err = l.AddHost("fabric")
	return l, err
}

// Close kills what still runs in the lab, and lets its namespaces go.
func (l *Lab) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.processes {
		p.Kill()
	}
	for _, h := range l.hosts {
		h.Netlink.Close()
		_ = h.namespace.Close() // only a handle
	}
	l.processes, l.hosts = nil, nil
}

// A Host is a network namespace.
type Host struct {
	Name    string
	Netlink *netlink.Handle

	lab        *Lab
	namespace  netns.NsHandle
	interfaces int
}

// AddHost makes a host that has only its loopback interface.
func (l *Lab) AddHost(name string) (*Host, error) {
	h := &Host{Name: name, lab: l}
	err := onThread(func() (err error) {
		if h.namespace, err = netns.New(); err == nil {
			h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	l.mu.Lock()
	l.hosts = append(l.hosts, h)
	l.mu.Unlock()
	// Checking for duplicate addresses would keep IPv6 down for a second or two.
	_ = h.Sysctl("net.ipv6.conf.default.accept_dad", "0")
	return h, h.SetLink("lo", true)
}

// onThread runs f, and then puts the thread back in its own namespace.
func onThread(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer home.Close()
	err = f()
	if now, getErr := netns.Get(); getErr == nil {
		defer now.Close()
		if now.Equal(home) || netns.Set(home) == nil {
			runtime.UnlockOSThread()
			return err
		}
	}
	return errors.Join(err, errors.New("a thread cannot return to its namespace")) // so it stays locked
}

// Do runs f inside the host. Sockets that it opens stay there; goroutines that it
// starts do not run there.
func (h *Host) Do(f func() error) error {
	return onThread(func() error {
		if err := netns.Set(h.namespace); err != nil {
			return err
		}
		return f()
	})
}

// NamespacePath returns a path by which other processes can open the host's namespace.
func (h *Host) NamespacePath() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), h.namespace) }

// Sysctl sets one of the host's own network settings.
func (h *Host) Sysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("%s is not private to a network namespace", name)
	}
	return h.Do(func() error { return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0) })
}

// SetLink brings an interface up or down.
func (h *Host) SetLink(name string, up bool) error {
	link, err := h.Netlink.LinkByName(name)
	if err != nil {
		return err
	}
	if up {
		return h.Netlink.LinkSetUp(link)
	}
	return h.Netlink.LinkSetDown(link)
}

// AddRoute routes a prefix through a neighbour. Of two routes, the first is preferred.
func (h *Host) AddRoute(to netip.Prefix, via netip.Addr) error {
	route := netlink.Route{Dst: ipNet(to), Gw: via.AsSlice()}
	err := h.Netlink.RouteAdd(&route)
	if errors.Is(err, unix.EEXIST) {
		route.Priority = 2000 // above either family's default
		err = h.Netlink.RouteAdd(&route)
	}
	return err
}

// A LAN is a switch.
type LAN struct {
	lab    *Lab
	bridge *netlink.Bridge
	mtu    int
	ports  map[*Host]string // their names in the fabric
}

// AddLAN makes a LAN.
func (l *Lab) AddLAN(mtu int) (*LAN, error) {
	l.links++
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU, attrs.Flags = fmt.Sprintf("lan%d", l.links), mtu, net.FlagUp
	// Without snooping, multicast needs no querier.
	bridge := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)}
	return &LAN{lab: l, bridge: bridge, mtu: mtu, ports: map[*Host]string{}}, l.fabric.Netlink.LinkAdd(bridge)
}

// Attach plugs a host in. Its interfaces are eth0, eth1 and so on.
func (n *LAN) Attach(h *Host, addrs ...netip.Prefix) error {
	n.lab.links++
	attrs, inside := netlink.NewLinkAttrs(), fmt.Sprintf("eth%d", h.interfaces)
	attrs.Name, attrs.MTU, attrs.MasterIndex, attrs.Flags = fmt.Sprintf("port%d", n.lab.links), n.mtu, n.bridge.Index, net.FlagUp
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = inside, netlink.NsFd(h.namespace)
	if err := n.lab.fabric.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("link %s to a LAN: %w", h.Name, err)
	}
	h.interfaces, n.ports[h] = h.interfaces+1, attrs.Name
	link, err := h.Netlink.LinkByName(inside)
	if err != nil {
		return err
	}
	if err := h.Netlink.LinkSetUp(link); err != nil {
		return err
	}
	for _, addr := range addrs {
		if err := h.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(addr), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("put %v on %s: %w", addr, h.Name, err)
		}
	}
	// The kernel applies a link's state in the background, up to a second later,
	// unless someone asks for that link.
	_, errOutside := n.lab.fabric.Netlink.LinkByName(attrs.Name)
	_, errInside := h.Netlink.LinkByName(inside)
	return errors.Join(errOutside, errInside)
}

// SetConnected makes the switch pass or drop a host's frames. The host's own link
// stays up, so it is not told.
func (n *LAN) SetConnected(h *Host, connected bool) error {
	link, err := n.lab.fabric.Netlink.LinkByName(n.ports[h])
	if err != nil {
		return err
	}
	if connected {
		return n.lab.fabric.Netlink.LinkSetMaster(link, n.bridge)
	}
	return n.lab.fabric.Netlink.LinkSetNoMaster(link)
}

// SetPlugged pulls a host's cable, or puts it back.
func (n *LAN) SetPlugged(h *Host, plugged bool) error {
	return n.lab.fabric.SetLink(n.ports[h], plugged)
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
