package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	cacheEntries = 100_000
	// visitRate stays within a node's limit on the look-ups that packets cause.
	visitRate, visitBurst = 4800, 32
	visitPasses           = 5
	visitPort             = 9
)

func measureMapCache(b *bench) ([]*table, error) {
	if err := needIperf(); err != nil {
		return nil, err
	}
	crowded, err := b.openDecent("100,000 entries", pairConfig{subnets: cacheEntries})
	if err != nil {
		return nil, err
	}
	defer crowded.stop()
	single, err := b.openDecent("one entry", pairConfig{})
	if err != nil {
		return nil, err
	}
	defer single.stop()
	if err := b.fillCache(crowded); err != nil {
		return nil, err
	}
	t := b.compareUnder(oneStream, crowded, single)
	t.title += ", by size of the map-cache"
	t.want(t.row(crowded.name), atLeast, 0.9, t.row(single.name))
	return []*table{t}, b.checkCache(crowded)
}

// fillCache has the near node deliver a packet to each subnet behind the far one.
func (b *bench) fillCache(t *tunnel) error {
	if err := b.await(t.nodes[near], "learn every subnet", func(s xtr.Status) bool { return s.MappingCount > cacheEntries }); err != nil {
		return err
	}
	var sender, receiver *net.UDPConn
	if err := b.hosts[far].Do(func() (err error) { receiver, err = net.ListenUDP("udp4", &net.UDPAddr{Port: visitPort}); return err }); err != nil {
		return err
	}
	defer receiver.Close()
	if err := b.hosts[near].Do(func() (err error) { sender, err = net.ListenUDP("udp4", nil); return err }); err != nil {
		return err
	}
	defer sender.Close()
	const loopback = 1
	subnet := &net.IPNet{IP: t.behind().Addr().AsSlice(), Mask: net.CIDRMask(t.behind().Bits(), 32)}
	ownAll := &netlink.Route{LinkIndex: loopback, Dst: subnet, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST}
	if err := b.hosts[far].Netlink.RouteAdd(ownAll); err != nil {
		return err
	}
	return b.visitSubnets(t, sender, receiver)
}

func (b *bench) visitSubnets(t *tunnel, sender, receiver *net.UDPConn) error {
	reached := make([]atomic.Bool, cacheEntries)
	go func() {
		var payload [4]byte
		for {
			if _, err := receiver.Read(payload[:]); err != nil {
				return
			}
			reached[binary.BigEndian.Uint32(payload[:])%cacheEntries].Store(true)
		}
	}()
	pace := rate.NewLimiter(visitRate, visitBurst)
	for range visitPasses {
		complete := true
		for n := range reached {
			if reached[n].Load() {
				continue
			}
			complete = false
			_, err := sender.WriteToUDPAddrPort(binary.BigEndian.AppendUint32(nil, uint32(n)), netip.AddrPortFrom(t.nthSubnet(n).Prefix().Addr(), visitPort))
			if err := errors.Join(err, pace.Wait(b.ctx)); err != nil {
				return err
			}
		}
		if complete {
			return nil
		}
		time.Sleep(200 * time.Millisecond) // for those under way
	}
	return fmt.Errorf("packets did not reach all %d subnets", cacheEntries)
}

// checkCache makes sure that the subnets had an entry each, to the end. A node lists
// only its first entries, but those are the oldest.
func (b *bench) checkCache(t *tunnel) error {
	status, err := t.nodes[near].Status(b.ctx)
	if err != nil {
		return err
	}
	const sample = 500
	for n := range sample {
		if !slices.ContainsFunc(status.Devices[0].MapCache, func(e xtr.CacheEntry) bool { return e.EID == t.nthSubnet(n) }) {
			return fmt.Errorf("the map-cache has no entry for %v alone, so it was not as full as the table says", t.nthSubnet(n))
		}
	}
	return nil
}
