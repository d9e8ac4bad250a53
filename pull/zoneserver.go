package pull

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"

	"github.com/miekg/dns"
)

// maxUDPReply needs no fragments on any path (DNS Flag Day 2020).
const maxUDPReply = 1232

// A ZoneServer is an authoritative DNS server for one [Zone], on UDP and TCP.
type ZoneServer struct {
	addr    netip.AddrPort
	servers []*dns.Server
	serving sync.WaitGroup

	mu      sync.Mutex
	zone    Zone
	retired retirees
}

// Serve starts to answer for the zone, on sockets made as config says. Port 0 picks a free one.
func (z Zone) Serve(listen netip.AddrPort, config net.ListenConfig) (*ZoneServer, error) {
	tcp, err := config.Listen(context.Background(), "tcp", listen.String())
	if err != nil {
		return nil, err
	}
	listen = netip.AddrPortFrom(listen.Addr(), tcp.Addr().(*net.TCPAddr).AddrPort().Port())
	udp, err := config.ListenPacket(context.Background(), "udp", listen.String())
	if err != nil {
		_ = tcp.Close() // the first error says more
		return nil, err
	}
	s := &ZoneServer{addr: listen, zone: z, servers: []*dns.Server{{Listener: tcp}, {PacketConn: udp}}}
	for _, server := range s.servers {
		// A server that has not started yet cannot be shut down.
		started := make(chan struct{})
		ready := sync.OnceFunc(func() { close(started) })
		server.Handler, server.NotifyStartedFunc = dns.HandlerFunc(s.serveDNS), ready
		s.serving.Go(func() {
			defer ready()
			_ = server.ActivateAndServe() // ends at Close
		})
		<-started
	}
	return s, nil
}

// Addr returns where the server listens.
func (s *ZoneServer) Addr() netip.AddrPort { return s.addr }

// Update replaces the zone. If its scheme changes, the old one is published as a
// former one for the length of a handover, for the nodes that start meanwhile.
func (s *ZoneServer) Update(z Zone) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.zone.scheme(); !old.Equal(z.scheme()) {
		s.retired = s.retired.with(old, schemeHandover(z.handover(), s.zone.TTL))
	}
	s.zone = z
}

func (s *ZoneServer) current() Zone {
	s.mu.Lock()
	defer s.mu.Unlock()
	z := s.zone
	z.Former = s.retired.formerTo(z.parameters())
	return z
}

// Close stops the server.
func (s *ZoneServer) Close() error {
	var err error
	for _, server := range s.servers {
		err = errors.Join(err, server.Shutdown())
	}
	s.serving.Wait()
	return err
}

func (s *ZoneServer) serveDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply, size := s.current().reply(query), dns.MinMsgSize
	if edns := query.IsEdns0(); edns != nil {
		if edns.Version() != 0 {
			reply = new(dns.Msg).SetRcode(query, dns.RcodeBadVers)
		}
		reply.SetEdns0(maxUDPReply, false)
		size = min(int(edns.UDPSize()), maxUDPReply)
	}
	if _, isTCP := w.LocalAddr().(*net.TCPAddr); isTCP {
		size = dns.MaxMsgSize
	}
	reply.Truncate(size)
	_ = w.WriteMsg(reply) // the client asks again
}

func (z Zone) reply(query *dns.Msg) *dns.Msg {
	reply := new(dns.Msg).SetReply(query)
	if query.Opcode != dns.OpcodeQuery || len(query.Question) != 1 {
		reply.Rcode = dns.RcodeNotImplemented
		return reply
	}
	q := query.Question[0]
	name := dns.CanonicalName(q.Name)
	if q.Qclass != dns.ClassINET || !dns.IsSubDomain(z.apex(), name) || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR {
		reply.Rcode = dns.RcodeRefused
		return reply
	}
	reply.Authoritative = true
	records, exists := z.lookup(name)
	for _, rr := range records {
		if rr.Header().Rrtype == q.Qtype || q.Qtype == dns.TypeANY {
			rr.Header().Name = q.Name // resolvers check that the case comes back
			reply.Answer = append(reply.Answer, rr)
		}
	}
	if len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{z.soa()}
	}
	if !exists {
		reply.Rcode = dns.RcodeNameError
	}
	return reply
}
