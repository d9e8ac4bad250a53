package xtr

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/xtr/internal/dnsclient"
)

func (n *engine) newPull(server *decent.Server) *pull.System {
	n.pull = pull.New(server, n.pullConfig(n.config.Pull))
	return n.pull
}

func (n *engine) pullConfig(p *PullConfig) pull.Config {
	config := pull.Config{Zone: p.Zone(), DNS: n.options.DNS, DNSSEC: p.DNSSEC, Refresh: p.DNSRefresh, Subscribe: !p.NoSubscribe}
	if config.DNS == nil && p.usesDNS() {
		client := n.dnsClient(p.DNSServers)
		client.DNSSEC, config.DNS = p.DNSSEC, client
	}
	return config
}

func (n *engine) dnsClient(servers []netip.AddrPort) *dnsclient.Client {
	client := &dnsclient.Client{Servers: servers}
	if n.guard != nil {
		client.Dialer = n.guard.Dialer
	}
	return client
}

// ReadZone sets the modulus, hash, hash mask and lookup-lengths to those that DNS publishes.
func (p *PullConfig) ReadZone(ctx context.Context) error {
	scheme, err := pull.LookupScheme(ctx, &dnsclient.Client{Servers: p.DNSServers, DNSSEC: p.DNSSEC}, p.Suffix)
	if err == nil {
		p.Modulus, p.Hash, p.HashMask, p.LookupLengths = scheme.Modulus, scheme.Hash, scheme.Mask, scheme.LookupLengths
	}
	return err
}

// reloadPull applies a changed [pull] section. After an error, nothing has changed.
func (n *engine) reloadPull(next *PullConfig) error {
	if next == nil {
		return nil
	}
	config := n.given
	config.Pull = next
	// The zone first, since the node may be its own DNS server.
	if err := n.zone.serve(next, n.zoneSockets(&config)); err != nil {
		return explainBind(err)
	}
	n.pull.Reconfigure(n.pullConfig(next))
	return nil
}

func (n *engine) serveZone() error {
	if n.config.Pull == nil {
		return nil
	}
	n.undo = append(n.undo, n.zone.close)
	return n.zone.serve(n.config.Pull, n.zoneSockets(&n.config))
}

func (n *engine) zoneSockets(c *Config) net.ListenConfig {
	if n.guard == nil {
		return net.ListenConfig{}
	}
	return n.guard.Listener(c.Pull.DNSListen.Addr(), c.knownPeers())
}

// A zoneService keeps a node's DNS server, if any, in step with its settings.
type zoneService struct {
	mu     sync.Mutex
	server *pull.ZoneServer
	listen netip.AddrPort
	closed bool
}

func (z *zoneService) serve(p *PullConfig, sockets net.ListenConfig) (err error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.closed {
		return errors.New("the node has stopped")
	}
	if z.server != nil && z.listen == p.DNSListen {
		z.server.Update(p.Zone())
		return nil
	}
	var next *pull.ZoneServer
	if p.DNSListen.IsValid() {
		if next, err = p.Zone().Serve(p.DNSListen, sockets); err != nil {
			return err
		}
	}
	if z.server != nil {
		_ = z.server.Close() // the new one serves all the same
	}
	z.server, z.listen = next, p.DNSListen
	return nil
}

func (z *zoneService) close() error {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.closed = true; z.server == nil {
		return nil
	}
	return z.server.Close()
}
