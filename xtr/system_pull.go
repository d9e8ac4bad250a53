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
	if config.DNS == nil && p.usesDNS() {
		client := n.dnsClient(p.DNSServers)
		client.DNSSEC, config.DNS = p.DNSSEC, client
	}
	n.pull = pull.New(server, config)
	return n.pull
}

func (n *Node) dnsClient(servers []netip.AddrPort) *dnsclient.Client {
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
