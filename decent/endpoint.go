package decent

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// maxMessage is the size of the largest message that we send. With an IPv6
// header, and a second set of headers for a seed-group, it makes 1,280 bytes, so
// no control message needs fragmenting on any underlay that can carry the tunnel.
const maxMessage = 1280 - 2*(40+8) - wire.DataHeaderSize

// EndpointConfig is what [Listen] needs.
type EndpointConfig struct {
	RLOCs   []netip.Addr
	Network Network
	Storage Storage
	Log     *slog.Logger

	// The rest is optional.

	// Domains is all whose seals the node can check. In a community, its key gives its xTR-ID.
	Domains     []*trust.Domain
	Preferences map[netip.Addr]Preference
	MapVersion  uint16 // of the node's own mappings (RFC 9302)
}

// An Endpoint is a node's control port, on each of its RLOCs, and its identity.
// Set up all that uses it, then call [Endpoint.Start].
type Endpoint struct {
	config  EndpointConfig
	sockets map[netip.Addr]Socket
	drops   Drops
	down    atomic.Pointer[[]netip.Addr]

	id              wire.XTRID
	registerNonces  *nonceSource
	subscribeNonces *nonceSource
	stamps          *nonceSource
	run             uint32 // tells this process from another with the same identity

	seen    *stampLog
	outbox  outbox
	notices limiter[wire.XTRID]
	herald  *herald // nil outside a community

	handlers []handler       // fixed once started
	clientOf []*trust.Domain // in which this node registers; fixed likewise

	strangers, impostors, revoked, forgers, twins sightings

	loopback         chan []byte // messages to ourselves, which need no working loopback device
	started, closing chan struct{}
	readers          sync.WaitGroup
}

// An Arrival is a control message as it came in.
type Arrival struct {
	Message wire.Message
	From    netip.AddrPort
	Local   netip.Addr    // the RLOC at which it arrived, if known
	Sender  *trust.Sender // nil unless it has a seal that holds
}

type packet struct {
	Arrival
	raw    []byte // without any seal; valid until the handler returns
	sealed bool   // under any key
	fresh  bool   // its seal is for this node, and has not been seen before
}

func (p packet) route() route { return route{p.From, p.Local} }

func (p packet) sealedIn(domain *trust.Domain) bool {
	return p.Sender != nil && p.Sender.Domain == domain
}

// A handler reports whether a packet was meant for it.
type handler func(p packet) bool

// Listen binds the control port.
func Listen(config EndpointConfig) (*Endpoint, error) {
	if len(config.RLOCs) == 0 {
		return nil, errors.New("a node needs at least one RLOC")
	}
	e := &Endpoint{config: config, sockets: map[netip.Addr]Socket{}, loopback: make(chan []byte, 1024), started: make(chan struct{}), closing: make(chan struct{})}
	var err error
	for _, rloc := range config.RLOCs {
		socket, err := config.Network.ListenUDP(controlPort(rloc))
		if err != nil {
			e.Close()
			return nil, err
		}
		e.sockets[rloc] = socket
	}
	if err = e.loadIdentity(); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// Start begins to handle messages.
func (e *Endpoint) Start() {
	close(e.started)
	for rloc, socket := range e.sockets {
		e.readers.Go(func() {
			ReadLoop(socket, func(raw []byte, from netip.AddrPort) { e.dispatch(raw, from, rloc) })
		})
	}
	e.readers.Go(func() {
		self := e.config.RLOCs[0]
		for {
			select {
			case raw := <-e.loopback:
				e.dispatch(raw, controlPort(self), self)
			case <-e.closing:
				return
			}
		}
	})
}

// ReadLoop hands each packet of a socket to f, until the socket is closed.
// The bytes are f's only until it returns.
func ReadLoop(socket Socket, f func(b []byte, from netip.AddrPort)) {
	// Room for a jumbo frame. What is longer is cut, and so fails to decode.
	buffer := make([]byte, 9216)
	for {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			f(buffer[:n], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()))
		}
	}
}

// Close releases the port, and returns when no handler runs any more.
func (e *Endpoint) Close() {
	close(e.closing)
	for _, socket := range e.sockets {
		_ = socket.Close() // a UDP socket has nothing to flush
	}
	e.readers.Wait()
	if e.herald != nil {
		e.herald.close()
	}
}

// ID returns the node's xTR-ID.
func (e *Endpoint) ID() wire.XTRID { return e.id }

// Config returns what the endpoint was made with.
func (e *Endpoint) Config() EndpointConfig { return e.config }

// Drops returns the node's counters of dropped packets.
func (e *Endpoint) Drops() *Drops { return &e.drops }

// Deliver handles a control message that came by another way than the control
// port. Until the endpoint starts, it is dropped as if the port were closed.
func (e *Endpoint) Deliver(message []byte, from netip.AddrPort) {
	select {
	case <-e.started:
		e.dispatch(message, from, netip.Addr{})
	default:
	}
}

func (e *Endpoint) dispatch(raw []byte, from netip.AddrPort, local netip.Addr) {
	p, ok := e.open(raw, from, local)
	if !ok || p.Sender != nil && !e.admit(&p) {
		return
	}
	for _, handle := range e.handlers {
		if handle(p) {
			return
		}
	}
	e.refuse(p, e.whyUnclaimed(p))
}

// refuse drops a packet, and tells a wrong key from a mere lack of one.
func (e *Endpoint) refuse(p packet, reason Reason) {
	if reason == dropLookupDenied && p.sealed && p.Sender == nil {
		reason = dropAuthentication
	}
	if reason == dropAuthentication {
		e.strangers.add(p.From.Addr(), "")
	}
	e.drop(reason, p.From)
}

// whyUnclaimed tells a wrong key from an answer that is merely late.
func (e *Endpoint) whyUnclaimed(p packet) Reason {
	switch m := p.Message.(type) {
	case *wire.Unknown:
		return dropUnknownType
	case *wire.MapRegister:
		return dropAuthentication
	case *wire.MapNotify:
		fits := func(domain *trust.Domain) bool { return signer{domain: domain}.signed(p, m) }
		if !m.Ack && !slices.ContainsFunc(e.clientOf, fits) {
			return dropAuthentication
		}
		return dropLate
	case *wire.MapReply, *wire.MapReferral:
		return dropLate
	}
	return dropUnexpected
}

func (e *Endpoint) drop(reason Reason, peer netip.AddrPort) {
	e.drops.Count(reason)
	e.config.Log.Debug("dropped a control message", "reason", reason, "peer", peer)
}

// dropMalformed logs the first of each kind (RFC 9301 §5.1); the rest would let
// anyone fill the log.
func (e *Endpoint) dropMalformed(from netip.AddrPort, err error) {
	if reason := reasonFor(err); e.drops.Count(reason) {
		e.config.Log.Warn("dropped a malformed control message; more like it are only counted", "reason", reason, "from", from, "error", err)
	}
}

// send transmits a message, from the RLOC local if that can reach to.
func (e *Endpoint) send(message []byte, to netip.AddrPort, local netip.Addr) {
	if e.IsLocal(to.Addr()) && to.Port() == wire.ControlPort {
		select {
		case e.loopback <- bytes.Clone(message):
		default:
			e.drop(dropOverload, to)
		}
		return
	}
	if !e.IsLocal(local) || local.BitLen() != to.Addr().BitLen() {
		local = e.SourceFor(to.Addr(), 0)
	}
	if socket := e.sockets[local]; socket != nil {
		if _, err := socket.WriteToUDPAddrPort(message, to); err == nil {
			return
		}
	}
	e.drop(dropSendFailed, to)
}

// sendEncoded returns a function that sends what an encoder returns.
func (e *Endpoint) sendEncoded(to netip.AddrPort, local netip.Addr) func([]byte, error) {
	return func(message []byte, err error) {
		if err != nil {
			e.drop(dropSendFailed, to)
			return
		}
		e.send(message, to, local)
	}
}

// Intercept shows f each control message that no earlier handler wanted, until f
// reports that it was meant for it. f must not block. Call it before the endpoint starts.
func (e *Endpoint) Intercept(f func(Arrival) bool) {
	e.handlers = append(e.handlers, func(p packet) bool { return f(p.Arrival) })
}

func controlPort(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, wire.ControlPort) }
