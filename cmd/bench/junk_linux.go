package main

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// junkVariety is how many packets of each kind there are, each with its own nonce, EID and xTR-ID.
	junkVariety = 1 << 16
	junkPorts   = 64
)

// junk is what a host without the key can send to a node.
type junk struct {
	conns   []*net.UDPConn
	packets []ipv4.Message
	next    int
}

func newJunk(host *lab.Host, from, to netip.Addr) (*junk, error) {
	j := new(junk)
	if err := j.compose(from, to); err != nil {
		return nil, err
	}
	err := host.Do(func() error {
		for range junkPorts {
			conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0)))
			if err != nil {
				j.close()
				return err
			}
			j.conns = append(j.conns, conn)
		}
		return nil
	})
	return j, err
}

func (j *junk) compose(from, to netip.Addr) error {
	control := net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, wire.ControlPort))
	data := net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, wire.DataPort))
	record := func(n int) wire.Record { return hostRecord(scatteredAddress(fleetEIDs, n), from, aDay) }
	lookups, err := newScript(netip.AddrPortFrom(from, askerPort), junkVariety, record)
	if err != nil {
		return err
	}
	wrongKey, random := trust.NewKey("not the key of the network"), rand.NewChaCha8([32]byte{})
	noise := func(size int) []byte {
		b := make([]byte, size)
		_, _ = random.Read(b) // it cannot fail
		return b
	}
	for n := range junkVariety {
		register, errRegister := wrongKey.SealRegister(wire.MapRegister{
			WantNotify: true, Nonce: uint64(n), Sender: &wire.Sender{XTR: wire.XTRID(noise(len(wire.XTRID{})))}, Records: []wire.Record{record(n)},
		}, trust.Standard)
		probe, errProbe := (&wire.MapRequest{
			Probe: true, Nonce: uint64(n), ITRRLOCs: []wire.Address{wire.IP{Addr: from}}, Queries: []wire.Query{{EID: record(n).EID}},
		}).AppendBinary(nil)
		if err := errors.Join(errRegister, errProbe); err != nil {
			return err
		}
		cutShort := register[:1+n%(len(register)-1)]
		for _, payload := range [][]byte{noise(1 + n%1400), lookups.questions.at(n), lookups.answers.at(n), register, cutShort, probe} {
			j.packets = append(j.packets, ipv4.Message{Buffers: [][]byte{payload}, Addr: control})
		}
		for _, payload := range [][]byte{noise(1 + n%1400), append(wire.DataHeader{}.Append(nil), noise(64)...)} {
			j.packets = append(j.packets, ipv4.Message{Buffers: [][]byte{payload}, Addr: data})
		}
	}
	return nil
}

// send goes on for a period, as fast as one thread can.
func (j *junk) send(period time.Duration) (sent int, err error) {
	for end := time.Now().Add(period); time.Now().Before(end) && err == nil; sent += batchSize {
		err = writeAll(ipv4.NewPacketConn(j.conns[j.next/batchSize%junkPorts]), j.packets[j.next:][:batchSize])
		j.next = (j.next + batchSize) % len(j.packets)
	}
	return sent, err
}

func (j *junk) close() {
	for _, conn := range j.conns {
		conn.Close()
	}
}
