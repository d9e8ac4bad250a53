package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

// answerLimit is the wait after which a look-up is lost. With so few in flight no
// buffer overflows, so that fails the turn.
const answerLimit = 2 * time.Second

// An asking is the outcome of one turn of look-ups.
type asking struct {
	perSecond   float64
	longestWait time.Duration
}

// ask keeps one batch of look-ups in flight for a period, and checks every answer.
func ask(host *lab.Host, from, server netip.AddrPort, s script, period time.Duration) (result asking, err error) {
	var udp *net.UDPConn
	if err := host.Do(func() (err error) {
		udp, err = net.DialUDP("udp4", net.UDPAddrFromAddrPort(from), net.UDPAddrFromAddrPort(server))
		return err
	}); err != nil {
		return result, err
	}
	defer udp.Close()
	conn, in, out := ipv4.NewPacketConn(udp), newBatch(), newBatch()
	sent, asked, answered := make([]time.Duration, s.questions.count), 0, 0
	start := time.Now()
	if err := conn.SetDeadline(start.Add(period + answerLimit)); err != nil {
		return result, err
	}
	for now := time.Duration(0); now < period || answered < asked; {
		if now < period {
			room := out[:batchSize-(asked-answered)]
			for i := range room {
				n := (asked + i) % len(sent)
				room[i].Buffers[0], sent[n] = s.questions.at(n), now
			}
			asked += len(room)
			if err := writeAll(conn, room); err != nil {
				return result, err
			}
		}
		count, err := conn.ReadBatch(in, 0)
		if err != nil {
			return result, fmt.Errorf("%d look-ups got no answer: %w", asked-answered, err)
		}
		now = time.Since(start)
		for _, m := range in[:count] {
			n, err := s.check(m.Buffers[0][:m.N])
			if err != nil {
				return result, err
			}
			result.longestWait = max(result.longestWait, now-sent[n])
		}
		if answered += count; answered > asked {
			return result, errors.New("there are more answers than look-ups")
		}
	}
	result.perSecond = float64(answered) / time.Since(start).Seconds()
	return result, nil
}
