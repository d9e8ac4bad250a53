package decent_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Map-Server, and a router that registers with it as one of its sites.
func Example() {
	network := decenttest.NewNetwork(1) // or decent.HostNetwork{}
	listen := func(rloc string) *decent.Endpoint {
		endpoint, err := decent.Listen(decent.EndpointConfig{
			RLOCs: []netip.Addr{netip.MustParseAddr(rloc)}, Network: network, Storage: new(decenttest.Disk), Log: slog.Default(),
		})
		if err != nil {
			log.Fatal(err)
		}
		return endpoint
	}
	key, subnet := trust.NewKey("the branch's secret"), wire.MustParseEID("10.9.0.0/24")

	hub := listen("192.0.2.1")
	server := decent.NewServer(hub, decent.ServerConfig{Sites: []decent.Site{{Name: "branch", Key: key, EIDs: []wire.EID{subnet}}}})
	decent.NewStandalone(server)
	hub.Start()
	defer server.Close()
	defer hub.Close()

	branch := listen("192.0.2.2")
	system := decent.NewProvider(branch, decent.ProviderConfig{MapServers: hub.RLOCs(), MapResolvers: hub.RLOCs(), Domain: trust.NewDomain(key, nil)})
	branch.Start()
	defer branch.Close()
	defer system.Close(context.Background())

	system.Register(branch.Registration(subnet))
	for system.Status().Registrations[0].State == decent.StatePending {
		time.Sleep(time.Millisecond)
	}
	answer, err := system.Resolve(context.Background(), wire.MustParseEID("10.9.0.5"))
	fmt.Println(answer.Record.EID, answer.Record.RLOCs(), err)
	// Output: 10.9.0.0/24 [192.0.2.2] <nil>
}
