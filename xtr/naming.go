package xtr

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/names"
)

// This file registers a node's name, and serves the network's names in DNS.

// NamesStatus says how the nodes' names can be resolved on this host.
type NamesStatus struct {
	// Domain is what the names are under, such as "home.internal".
	Domain string `json:"domain"`
	// Servers is where this node answers for them.
	Servers []netip.AddrPort `json:"servers"`
	// Resolved says that systemd-resolved has been told of that.
	Resolved bool `json:"resolved"`
}

type naming struct {
	directory names.Directory
	server    *names.Server // nil if names are not served
	unserved  error         // why not, on some address
	device    string
	herald    *names.Herald // nil if resolved is not to be told
}

// label returns the node's name in DNS. It is empty if nothing of its name is fit for that.
func (c *Config) label() string {
	if c.Community != nil {
		return c.Community.Grant.Grant().Name
	}
	return names.Label(c.Name)
}

// registersName is false where the servers may be of another kind, which would refuse it.
func (c *Config) registersName() bool { return c.meshes() || c.System() == SystemStandalone }

// nameEIDs returns those under which the node registers its card.
func (c *Config) nameEIDs() []wire.EID {
	if !c.registersName() {
		return nil
	}
	community, _ := c.community() // the configuration is valid
	return names.Registry{Sharded: c.System() == SystemPull, Community: community}.EIDs(c.named())
}

func (c *Config) named() names.Node {
	return names.Node{Name: c.label(), Addresses: names.AddressesAmong(c.EIDs)}
}

func (n *engine) self() names.Node {
	self := n.config.named()
	self.ID, self.RLOCs = n.endpoint.ID(), n.endpoint.RLOCs()
	return self
}

func (n *engine) registry() names.Registry {
	return names.Registry{Sharded: n.config.System() == SystemPull, Community: n.keys.network.Community()}
}

func (n *engine) openDirectory() error {
	mappings := new(store.Store)
	if n.server != nil {
		mappings = n.server.Store()
	}
	held := names.NewHeld(n.registry(), mappings)
	var others names.Directory = held
	if n.registry().Sharded && n.config.registersName() {
		others = names.NewAsked(held, n.system)
	}
	n.names.directory = selfFirst{others, n}
	return nil
}

// selfFirst is a directory in which a node finds itself, whatever is registered.
type selfFirst struct {
	names.Directory
	engine *engine
}

func (d selfFirst) Find(ctx context.Context, name string) (names.Node, error) {
	if self := d.engine.self(); name == self.Name && name != "" {
		return self, nil
	}
	return d.Directory.Find(ctx, name)
}

func (d selfFirst) At(ctx context.Context, address wire.EID) (names.Node, error) {
	if self := d.engine.self(); slices.Contains(self.Addresses, address) && self.Name != "" {
		return self, nil
	}
	return d.Directory.At(ctx, address)
}

func (n *engine) registerName() {
	if !n.config.registersName() {
		return
	}
	for _, eid := range n.registry().EIDs(n.self()) {
		reg := n.endpoint.Registration(eid)
		reg.Record.Locators = append(reg.Record.Locators, n.registry().Card(n.self()))
		wire.SortLocators(reg.Record.Locators)
		n.signing().Register(reg)
	}
}

// serveNames never fails: a tunnel without names is better than none.
func (n *engine) serveNames() error {
	c, ns := &n.config, &n.names
	if all := c.instances(); len(all) > 0 && all[0].Namespace == "" && !c.Names.NoServe && c.registersName() {
		in := all[0]
		ns.device = in.Device
		ns.server = names.NewServer(names.Zone{Directory: ns.directory, Domain: c.Domain(), Instance: in.ID, Overlay: in.Overlay})
		n.onStop(ns.server.Close)
		for _, eid := range in.EIDs {
			if eid.IsSingleIP() {
				if err := ns.server.Listen(netip.AddrPortFrom(eid.Addr(), names.Port)); ns.unserved == nil {
					ns.unserved = err
				}
			}
		}
		if len(ns.server.Addrs()) > 0 && !c.Names.NoResolved {
			ns.herald = names.Announce(ns.server, in.Device)
			n.onStop(ns.herald.Close)
		}
	}
	if old := n.heritage; old != nil && old.names.herald != nil && (ns.herald == nil || ns.device != old.names.device) {
		_ = names.Retract(old.names.device) // the device may be gone, or resolved never told
	}
	return nil
}

func (n *engine) namesStatus() NamesStatus {
	s := NamesStatus{Domain: n.config.Domain(), Servers: []netip.AddrPort{}, Resolved: n.names.herald != nil && n.names.herald.Err() == nil}
	if n.names.server != nil {
		s.Servers = orEmpty(n.names.server.Addrs())
	}
	return s
}

func (n *engine) nameProblems(known []names.Node) (all []decent.Problem) {
	if err := n.names.unserved; err != nil {
		p := decent.Problem{
			Code: "names-not-served", Message: fmt.Sprintf("this node cannot answer for the network's names: %v", err),
			Fix: "make the DNS server that has port 53 leave this address out, and reload; or write serve = false in [names]",
		}
		if errors.Is(err, syscall.EACCES) {
			p.Fix = "run with sudo or CAP_NET_BIND_SERVICE; or write serve = false in [names]"
		}
		all = append(all, p)
	}
	if h := n.names.herald; h != nil {
		if err := h.Err(); err != nil && !errors.Is(err, names.ErrNoResolved) {
			all = append(all, decent.Problem{
				Code: "resolved-refused", Message: fmt.Sprintf("systemd-resolved does not take this node as the server for %s: %v", n.config.Domain(), err),
				Fix: "install polkitd, through which the service may tell it; or write resolved = false in [names]",
			})
		}
	}
	self := n.self()
	for _, other := range known {
		// With the same addresses, it is this node before it lost its state.
		if other.Name == self.Name && other.ID != self.ID && len(other.Addresses) > 0 && len(self.Addresses) > 0 && !slices.Contains(self.Addresses, other.Addresses[0]) {
			return append(all, decent.Problem{
				Code: "same-name", Message: fmt.Sprintf("the node at %v is named %s too, so that name leads to only one of the two", other.Addresses[0].Prefix().Addr(), self.Name),
				Fix: `give one of them another name; in a community, with a new invitation`,
			})
		}
	}
	return all
}
