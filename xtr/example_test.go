package xtr_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
	"github.com/lisp-decent/lisp-decent/xtr"
)

var (
	first, second = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	printer       = wire.MustParseEID("10.77.0.50")
)

// embed starts a node on a network in memory. With zero Options, it would use the host's
// network and its state directory, and could have a tunnel device.
func embed(network *decenttest.Network, at netip.Addr, config xtr.Config) *xtr.Node {
	config.Name, config.RLOCs, config.Tunnel.Device = fmt.Sprint("node-", at.As4()[3]), []netip.Addr{at}, xtr.NoDevice
	config.Key = trust.NewKey("a long shared secret")
	node, err := xtr.Start(config, xtr.Options{Network: network, Storage: new(decenttest.Disk)})
	if err != nil {
		log.Fatal(err)
	}
	return node
}

// registerAndResolve has one node say where the printer is, and another find it.
func registerAndResolve(owner, asker *xtr.Node) {
	defer owner.Close()
	defer asker.Close()
	where := wire.Locator{Priority: 1, Weight: 100, Reachable: true, Address: wire.IP{Addr: netip.MustParseAddr("198.51.100.7")}}
	owner.System().Register(store.Registration{Proxy: true, Record: wire.Record{EID: printer, TTL: 10, Locators: []wire.Locator{where}}})
	for range 500 { // registering does not wait for the servers
		time.Sleep(20 * time.Millisecond)
		if answer, err := asker.System().Resolve(context.Background(), printer); err == nil && !answer.Record.Negative() {
			fmt.Println(answer.Record.EID, "is at", answer.Record.RLOCs())
			return
		}
	}
}

func ExampleStart() {
	config := xtr.Config{
		Name:   "laptop",
		Key:    trust.NewKey("a long shared secret"),
		RLOCs:  []netip.Addr{netip.MustParseAddr("192.0.2.1")},
		EIDs:   []wire.EID{wire.MustParseEID("10.77.0.1")},
		Tunnel: xtr.TunnelConfig{Device: xtr.NoDevice},
	}
	node, err := xtr.Start(config, xtr.Options{Network: decenttest.NewNetwork(1), Storage: new(decenttest.Disk)})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	found, err := node.Find(context.Background(), "laptop.decent.internal")
	fmt.Println(found.Addresses, node.Status().Health().Healthy, err)
	// Output: [10.77.0.1] true <nil>
}

func Example_push() {
	group := xtr.GroupConfig{Group: push.Target{Addr: netip.MustParseAddr("233.252.1.1")}, Seeds: []push.Target{{Addr: first}}}
	network, config := decenttest.NewNetwork(1), xtr.Config{Push: &xtr.PushConfig{GroupConfig: group}}
	registerAndResolve(embed(network, first, config), embed(network, second, config))
	// Output: 10.77.0.50/32 is at [198.51.100.7]
}

func Example_pull() {
	zone := &xtr.PullConfig{Suffix: "map-server.example.org", Modulus: 4, Servers: [][]netip.Addr{{first}, {second}}}
	network, config := decenttest.NewNetwork(1), xtr.Config{Pull: zone}
	registerAndResolve(embed(network, first, config), embed(network, second, config))
	// Output: 10.77.0.50/32 is at [198.51.100.7]
}

// A node with no mapping system is a stand-alone Map-Server, and here the other's provider.
func Example_provider() {
	network := decenttest.NewNetwork(1)
	server := embed(network, first, xtr.Config{})
	client := embed(network, second, xtr.Config{Provider: &xtr.ProviderConfig{MapServers: []netip.Addr{first}}})
	registerAndResolve(server, client)
	// Output: 10.77.0.50/32 is at [198.51.100.7]
}

// The smallest tree has one node, which is both its root and its Map-Server.
func Example_tree() {
	network := decenttest.NewNetwork(1)
	root := embed(network, first, xtr.Config{DDT: &xtr.DDTConfig{Authoritative: []wire.EID{wire.MustParseEID("10.77.0.0/16")}}})
	resolver := embed(network, second, xtr.Config{DDT: &xtr.DDTConfig{Roots: []netip.Addr{first}}})
	registerAndResolve(root, resolver)
	// Output: 10.77.0.50/32 is at [198.51.100.7]
}
