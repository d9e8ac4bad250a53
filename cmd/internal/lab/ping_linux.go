package lab

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// ErrUnreachable is the outcome of a ping that drew an ICMP Destination Unreachable.
var ErrUnreachable = errors.New("destination unreachable")

type icmpFamily struct {
	network                     string
	request, reply, unreachable icmp.Type
}

var (
	icmp4 = icmpFamily{"ip4:icmp", ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply, ipv4.ICMPTypeDestinationUnreachable}
	icmp6 = icmpFamily{"ip6:ipv6-icmp", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply, ipv6.ICMPTypeDestinationUnreachable}
)

// Ping sends exactly one echo request, and returns the time until its reply.
func (h *Host) Ping(to netip.Addr, timeout time.Duration) (time.Duration, error) {
	family := icmp6
	if to.Is4() {
		family = icmp4
	}
	var conn net.PacketConn
	if err := h.Do(func() (err error) { conn, err = net.ListenPacket(family.network, ""); return err }); err != nil {
		return 0, err
	}
	defer conn.Close()
	mark := []byte(rand.Text())
	request, err := (&icmp.Message{Type: family.request, Body: &icmp.Echo{ID: 1, Seq: 1, Data: mark}}).Marshal(nil)
	start := time.Now()
	if err = errors.Join(err, conn.SetDeadline(start.Add(timeout))); err == nil {
		_, err = conn.WriteTo(request, &net.IPAddr{IP: to.AsSlice()})
	}
	for buffer := make([]byte, 1500); err == nil; {
		var n int
		if n, _, err = conn.ReadFrom(buffer); err != nil || !bytes.Contains(buffer[:n], mark) {
			continue
		}
		switch message, _ := icmp.ParseMessage(family.request.Protocol(), buffer[:n]); {
		case message == nil:
		case message.Type == family.reply:
			return time.Since(start), nil
		case message.Type == family.unreachable:
			err = ErrUnreachable
		}
	}
	return 0, fmt.Errorf("ping from %s to %v: %w", h.Name, to, err)
}
