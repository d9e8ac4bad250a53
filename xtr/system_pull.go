package xtr

import (
	"net"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/pull"
	"github.com/lisp-decent/lisp-decent/xtr/internal/dnsclient"
)

func (n *Node) newPull(server *decent.Server) *pull.System {
	p := n.config.Pull
	config := pull.Config{Zone: p.Zone(), Scheme: p.Scheme(), DNS: n.options.DNS, Refresh: p.DNSRefresh, Subscribe: !p.NoSubscribe}
	// A node that makes the zone itself needs no DNS, unless it is told of some.
	if config.DNS == nil && (len(p.Servers) == 0 || len(p.DNSServers) > 0) {
		config.DNS = n.dnsClient(p.DNSServers)
	}
	n.pull = pull.New(server, config)
	return n.pull
}

func (n *Node) dnsClient(servers []netip.AddrPort) decent.DNS {
	client := &dnsclient.Client{Servers: servers}
	if n.guard != nil {
		client.Dialer = n.guard.Dialer
	}
	return client
}

func (n *Node) serveZone() error {
	if n.config.Pull == nil || !n.config.Pull.DNSListen.IsValid() {
		return nil
	}
	p := n.config.Pull
	var sockets net.ListenConfig
	if n.guard != nil {
		sockets = n.guard.Listener(p.DNSListen.Addr(), n.config.knownPeers())
	}
	server, err := p.Zone().Serve(p.DNSListen, sockets)
	if err == nil {
		n.undo = append(n.undo, server.Close)
	}
	return err
}
