// Package echo sends ICMP echo requests.
package echo

import (
	"bytes"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// ErrUnreachable is the outcome of a request that drew an ICMP Destination Unreachable.
var ErrUnreachable = errors.New("destination unreachable")

type family struct {
	raw, datagram               string // networks
	request, reply, unreachable icmp.Type
}

var (
	icmp4 = family{"ip4:icmp", "udp4", ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply, ipv4.ICMPTypeDestinationUnreachable}
	icmp6 = family{"ip6:ipv6-icmp", "udp6", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply, ipv6.ICMPTypeDestinationUnreachable}
)

// A Pinger is a socket for the requests to one address.
type Pinger struct {
	net.PacketConn
	family   family
	to       net.Addr
	sequence int
}

// Open needs CAP_NET_RAW, or a host that lets the user's group ping.
func Open(to netip.Addr) (p *Pinger, err error) {
	p = &Pinger{family: icmp6, to: &net.IPAddr{IP: to.AsSlice()}}
	if to.Is4() {
		p.family = icmp4
	}
	if p.PacketConn, err = net.ListenPacket(p.family.raw, ""); errors.Is(err, os.ErrPermission) {
		p.to = &net.UDPAddr{IP: to.AsSlice()}
		p.PacketConn, err = icmp.ListenPacket(p.family.datagram, "")
	}
	return p, err
}

// Ping sends one request, and returns the time until its reply.
func (p *Pinger) Ping(timeout time.Duration) (time.Duration, error) {
	p.sequence++
	mark := []byte(rand.Text())
	request, err := (&icmp.Message{Type: p.family.request, Body: &icmp.Echo{ID: 1, Seq: p.sequence, Data: mark}}).Marshal(nil)
	start := time.Now()
	if err = errors.Join(err, p.SetDeadline(start.Add(timeout))); err == nil {
		_, err = p.WriteTo(request, p.to)
	}
	for buffer := make([]byte, 1500); err == nil; {
		var n int
		if n, _, err = p.ReadFrom(buffer); err != nil || !bytes.Contains(buffer[:n], mark) {
			continue
		}
		switch message, _ := icmp.ParseMessage(p.family.request.Protocol(), buffer[:n]); {
		case message == nil:
		case message.Type == p.family.reply:
			return time.Since(start), nil
		case message.Type == p.family.unreachable:
			err = ErrUnreachable
		}
	}
	return 0, err
}
