package decent

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"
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
	RLOCs   []netip.Addr // to bind at first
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
	config EndpointConfig
	drops  Drops

	place        atomic.Pointer[place]
	moving       sync.Mutex // held from a change of place until its watchers have run
	moveWatchers []func()
	mesh         Mesh // or nil
	meshDomain   *trust.Domain

	id              wire.XTRID
	registerNonces  *nonceSource
	subscribeNonces *nonceSource
	stamps          *nonceSource
	run             uint32 // tells this process from another with the same identity

	seen    *stampLog
	outbox  outbox
	notices limiter[wire.XTRID]
	herald  *herald // nil outside a community
	spared  atomic.Pointer[func(Claim) bool]

	handlers   []handler    // fixed once started
	resolver   *Server      // the one for outside routers, or nil; fixed likewise
	registrars []*Registrar // fixed likewise

	strangers, impostors, revoked, forgers, twins, misaddressed sightings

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
	// batch, if set, sends from the socket that it came to. It too is valid until the handler returns.
	batch PacketFunc
}

func (p packet) route() route { return route{p.From, p.Local} }

func (p packet) sealedIn(domain *trust.Domain) bool {
	return p.Sender != nil && p.Sender.Domain == domain
}

// A handler reports whether a packet was meant for it.
type handler func(p packet) bool

// Listen binds the control port.
func Listen(config EndpointConfig) (*Endpoint, error) {
	e := &Endpoint{config: config, loopback: make(chan []byte, 1024), started: make(chan struct{}), closing: make(chan struct{})}
	e.place.Store(new(place))
	err := e.Rebind(config.RLOCs, Reach{})
	if err == nil {
		err = e.loadIdentity()
	}
	if err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// Start begins to handle messages.
func (e *Endpoint) Start() {
	close(e.started)
	e.readers.Go(func() {
		for {
			select {
			case raw := <-e.loopback:
				self := e.publicOf(e.Bound()[0])
				e.dispatch(raw, controlPort(self), self, nil)
			case <-e.closing:
				return
			}
		}
	})
}

// Close releases the port, and returns when no handler runs any more.
func (e *Endpoint) Close() {
	e.moving.Lock()
	close(e.closing)
	closeExcept(e.place.Load().sockets, nil)
	e.moving.Unlock()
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
func (e *Endpoint) Deliver(message []byte, from netip.AddrPort, local netip.Addr) {
	select {
	case <-e.started:
		e.dispatch(message, from, local, nil)
	default:
	}
}

func (e *Endpoint) dispatch(raw []byte, from netip.AddrPort, local netip.Addr, batch PacketFunc) {
	p, ok := e.open(raw, from, local)
	p.batch = batch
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
		if !m.Ack && !slices.ContainsFunc(e.registrars, func(r *Registrar) bool { return fits(r.credentials.domain) }) {
			return dropAuthentication
		}
		return dropLate
	case *wire.Info:
		if m.NAT == nil {
			return dropLookupDenied
		}
		return dropLate
	case *wire.MapReply, *wire.MapReferral:
		return dropLate
	}
	return dropUnexpected
}

func (e *Endpoint) drop(reason Reason, peer netip.AddrPort) {
	e.drops.Count(reason)
	if log := e.config.Log; log.Enabled(context.Background(), slog.LevelDebug) { // so that a flood makes no garbage here
		log.Debug("dropped a control message", "reason", reason, "peer", peer)
	}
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
	if e.mesh != nil && (wire.IsNodeRLOC(to.Addr()) || wire.IsNodeRLOC(local)) {
		e.mesh.Send(message, controlPort(cmp.Or(local, wire.NodeRLOC(e.id))), to)
		return
	}
	if !e.IsLocal(local) || local.BitLen() != to.Addr().BitLen() {
		local = e.SourceFor(nil, to.Addr(), 0)
	}
	if socket := e.place.Load().sockets[local]; socket != nil {
		if _, err := socket.WriteToUDPAddrPort(message, to); err == nil {
			return
		}
	}
	e.drop(dropSendFailed, to)
}

// Send sends an encoded message, from the RLOC local if that can reach the address.
// It may keep the bytes.
func (e *Endpoint) Send(message []byte, to netip.AddrPort, local netip.Addr) {
	e.send(message, to, local)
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
