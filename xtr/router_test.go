package xtr_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A router is somebody else's LISP router: it sends exactly what a test tells it to.
type router struct {
	w      *world
	addr   netip.AddrPort
	server netip.AddrPort
	socket decent.Socket
	inbox  chan []byte

	key    trust.Key
	scheme trust.Scheme
	sender *wire.Sender
	nonce  uint64
}

// router makes router n, which uses node 1.
func (w *world) router(n int, key string) *router {
	r := &router{
		w: w, addr: netip.AddrPortFrom(rloc(n), wire.ControlPort), server: netip.AddrPortFrom(rloc(1), wire.ControlPort),
		inbox: make(chan []byte, 1000), key: trust.NewKey(key), sender: &wire.Sender{XTR: wire.XTRID{byte(n)}}, nonce: 1000,
	}
	var err error
	if r.socket, err = w.net.ListenUDP(r.addr); err != nil {
		w.t.Fatalf("%v", err)
	}
	go decent.ReadLoop(r.socket, func(b []byte, _ netip.AddrPort) {
		if wire.TypeOf(b) != wire.TypeInfo { // it knows no NAT traversal
			r.inbox <- bytes.Clone(b)
		}
	})
	w.t.Cleanup(func() { _ = r.socket.Close() })
	return r
}

func (r *router) must(message []byte, err error) []byte {
	if err != nil {
		r.w.t.Fatalf("%v", err)
	}
	return message
}

// exchange sends a message, and returns the next to arrive, or nil.
func (r *router) exchange(message []byte) wire.Message {
	r.send(message)
	return r.receive(900 * time.Millisecond)
}

func (r *router) send(message []byte) {
	if _, err := r.socket.WriteToUDPAddrPort(message, r.server); err != nil {
		r.w.t.Fatalf("%v", err)
	}
}

// receive checks the MAC of any Map-Notify.
func (r *router) receive(patience time.Duration) wire.Message {
	r.w.t.Helper()
	select {
	case raw := <-r.inbox:
		m, err := wire.Decode(raw)
		if err != nil {
			r.w.t.Fatalf("%v", err)
		}
		if notify, ok := m.(*wire.MapNotify); ok {
			if scheme, genuine := r.key.Verify(raw, notify.Auth, notify.Sender); !genuine || scheme.Algorithm() != r.scheme.Algorithm() {
				r.w.t.Fatalf("the Map-Notify %+v is not authenticated as the Map-Register was", notify)
			}
		}
		return m
	case <-time.After(patience):
		return nil
	}
}

func record(text string, rlocs ...netip.Addr) wire.Record {
	rec := wire.Record{EID: eid(text), TTL: 10, Authoritative: true}
	for _, each := range rlocs {
		rec.Locators = append(rec.Locators, wire.Locator{Priority: 1, Weight: 100, Local: true, Reachable: true, Address: wire.IP{Addr: each}})
	}
	return rec
}

func withdrawn(rec wire.Record) wire.Record {
	rec.TTL = 0
	return rec
}

// seal makes the router's next Map-Register.
func (r *router) seal(m wire.MapRegister) []byte {
	r.nonce++
	m.Nonce, m.Sender, m.WantNotify = r.nonce, r.sender, true
	return r.must(r.key.SealRegister(m, r.scheme))
}

func (r *router) proxyRegister(records ...wire.Record) []byte {
	return r.seal(wire.MapRegister{ProxyReply: true, Records: records})
}

// register maps EIDs to the router, with proxy replies.
func (r *router) register(eids ...string) {
	r.w.t.Helper()
	for _, each := range eids {
		r.wantNotify(r.proxyRegister(record(each, r.addr.Addr())))
	}
}

func (r *router) wantNotify(register []byte) *wire.MapNotify {
	r.w.t.Helper()
	sent, _ := wire.Decode(register)
	notify, _ := r.exchange(register).(*wire.MapNotify)
	if notify == nil || notify.Nonce != sent.(*wire.MapRegister).Nonce {
		r.w.t.Fatalf("got %+v in answer to %+v", notify, sent)
	}
	return notify
}

func (r *router) wantSilence(message []byte) {
	r.w.t.Helper()
	if got := r.exchange(message); got != nil {
		r.w.t.Fatalf("got %+v, want no answer", got)
	}
}

// request completes a Map-Request, and wraps it in an ECM.
func (r *router) request(m wire.MapRequest) []byte {
	r.nonce++
	if m.Nonce = r.nonce; m.ITRRLOCs == nil {
		m.ITRRLOCs = []wire.Address{wire.IP{Addr: r.addr.Addr()}}
	}
	ecm := wire.Encapsulated{Inner: wire.Datagram{From: r.addr, To: r.server, Payload: r.must(m.AppendBinary(nil))}}
	return r.must(ecm.AppendBinary(nil))
}

func (r *router) query(text string) []byte {
	return r.request(wire.MapRequest{Queries: []wire.Query{{EID: eid(text)}}})
}

func (r *router) wantReply(query, want string) {
	r.w.t.Helper()
	if got := describe(r.exchange(r.query(query))); got != want {
		r.w.t.Fatalf("%s: got %q, want %q", query, got, want)
	}
}

// describe gives the records of a Map-Reply or a Map-Notify as text.
func describe(m wire.Message) string {
	var records []wire.Record
	var texts []string
	switch m := m.(type) {
	case *wire.MapReply:
		records = m.Records
	case *wire.MapNotify:
		records, texts = m.Records, []string{"notify"}
	case nil:
		return "silence"
	}
	for _, rec := range records {
		if rec.Negative() {
			texts = append(texts, fmt.Sprintf("%v %v %d", rec.EID, rec.Action, rec.TTL))
		} else {
			texts = append(texts, fmt.Sprintf("%v -> %v %d", rec.EID, rec.RLOCs(), rec.TTL))
		}
	}
	return strings.Join(texts, "; ")
}
