package names

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/netutil"
)

// Port is the only one that a host's resolver is sure to take.
const Port = 53

const (
	// lookupTime is less than a resolver waits.
	lookupTime = 3 * time.Second
	// The bounds on what others can make the server hold.
	maxQueries, maxConnections = 256, 64
)

// A Server serves a zone to the overlay, on UDP and TCP.
type Server struct {
	zone    Zone
	addrs   []netip.AddrPort
	queries chan struct{}
	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	serving sync.WaitGroup
}

// NewServer returns one that does not listen yet.
func NewServer(zone Zone) *Server {
	s := &Server{zone: zone, queries: make(chan struct{}, maxQueries)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Listen adds an address.
func (s *Server) Listen(at netip.AddrPort) error {
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	tcp, err := net.Listen("tcp", udp.LocalAddr().String())
	if err != nil {
		_ = udp.Close() // the first error says more
		return err
	}
	s.addrs = append(s.addrs, udp.LocalAddr().(*net.UDPAddr).AddrPort())
	s.run(&dns.Server{PacketConn: udp})
	s.run(&dns.Server{Listener: netutil.LimitListener(tcp, maxConnections)})
	return nil
}

func (s *Server) run(server *dns.Server) {
	server.Handler = dns.HandlerFunc(s.serveDNS)
	server.NotifyStartedFunc = func() { // one that has not started cannot be shut down
		context.AfterFunc(s.ctx, func() { _ = server.Shutdown() })
	}
	s.serving.Go(func() { _ = server.ActivateAndServe() }) // ends at Close
}

// Addrs returns where the server listens.
func (s *Server) Addrs() []netip.AddrPort { return slices.Clone(s.addrs) }

// Close returns when the sockets are closed.
func (s *Server) Close() {
	s.cancel()
	s.serving.Wait()
}

func (s *Server) serveDNS(w dns.ResponseWriter, query *dns.Msg) {
	reply, size := new(dns.Msg).SetRcode(query, dns.RcodeRefused), dns.MinMsgSize
	// Linux takes packets for an overlay address from any link.
	if from, _ := netip.ParseAddrPort(w.RemoteAddr().String()); from.Addr().IsLoopback() || s.zone.has(from.Addr()) {
		select {
		case s.queries <- struct{}{}:
			ctx, cancel := context.WithTimeout(s.ctx, lookupTime)
			reply = s.zone.Reply(ctx, query)
			cancel()
			<-s.queries
		default:
		}
	}
	if _, isTCP := w.LocalAddr().(*net.TCPAddr); isTCP {
		size = dns.MaxMsgSize
	}
	if query.IsEdns0() != nil {
		reply.SetEdns0(dns.MinMsgSize, false)
	}
	reply.Truncate(size)
	_ = w.WriteMsg(reply) // the client asks again
}
