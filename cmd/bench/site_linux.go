package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	recordsPerRegister = 40 // fills a packet
	registersInFlight  = 8
	aDay               = wire.TTL(24 * 60)
)

// A site is a LISP router that registers mappings with a node.
type site struct {
	conn  *net.UDPConn
	key   trust.Key
	nonce uint64
}

func (b *bench) siteSecret() string { return "site " + b.key }

func (b *bench) siteTable(eids netip.Prefix) string {
	return fmt.Sprintf("[[site]]\nname = \"bench\"\nkey = %q\neids = [%q]\n", b.siteSecret(), eids)
}

func (b *bench) newSite(host *lab.Host, server netip.Addr) (*site, error) {
	conn, err := dialUDP(host, netip.AddrPortFrom(server, wire.ControlPort))
	return &site{conn: conn, key: trust.NewKey(b.siteSecret())}, err
}

func dialUDP(host *lab.Host, to netip.AddrPort) (conn *net.UDPConn, err error) {
	err = host.Do(func() (err error) {
		conn, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(to))
		return err
	})
	return conn, err
}

func hostRecord(eid, rloc netip.Addr, ttl wire.TTL) wire.Record {
	return wire.Record{EID: wire.HostEID(0, eid), TTL: ttl, Locators: []wire.Locator{
		{Priority: 1, Weight: 100, MulticastPriority: wire.Unusable, Reachable: true, Address: wire.IP{Addr: rloc}},
	}}
}

// register returns when the records numbered from first up to end are confirmed.
// Each lasts for its TTL.
func (s *site) register(ctx context.Context, first, end int, record func(int) wire.Record) error {
	unconfirmed := map[uint64][]byte{}
	for next := first; next < end || len(unconfirmed) > 0; {
		if next == end || len(unconfirmed) == registersInFlight {
			if err := errors.Join(ctx.Err(), s.confirmOne(unconfirmed)); err != nil {
				return fmt.Errorf("register mappings: %w", err)
			}
			continue
		}
		s.nonce++
		m := wire.MapRegister{ProxyReply: true, UseTTL: true, WantNotify: true, Nonce: s.nonce, Sender: &wire.Sender{XTR: wire.XTRID{1}}}
		for ; next < end && len(m.Records) < recordsPerRegister; next++ {
			m.Records = append(m.Records, record(next))
		}
		message, err := s.key.SealRegister(m, trust.Standard)
		if err == nil {
			_, err = s.conn.Write(message)
		}
		if err != nil {
			return err
		}
		unconfirmed[m.Nonce] = message
	}
	return nil
}

// confirmOne waits for a Map-Notify, and repeats what is unconfirmed each second.
func (s *site) confirmOne(unconfirmed map[uint64][]byte) error {
	var buffer [underlayMTU]byte
	for range int(patience / time.Second) {
		if err := s.conn.SetReadDeadline(time.Now().Add(time.Second)); err != nil {
			return err
		}
		n, err := s.conn.Read(buffer[:])
		if err == nil {
			nonce, _ := nonceAt(buffer[:n], 0)
			delete(unconfirmed, nonce)
			return nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		for _, message := range unconfirmed {
			if _, err := s.conn.Write(message); err != nil {
				return err
			}
		}
	}
	return errors.New("the server does not confirm them")
}
