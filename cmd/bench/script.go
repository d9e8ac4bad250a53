package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ecmHeaders is what stands before the Map-Request in an ECM over IPv4.
const ecmHeaders = 4 + 20 + 8

// A script is look-ups and their answers, numbered by nonce. They are encoded
// beforehand: a slow client would make every server look alike.
type script struct {
	questions, answers messages
	answerHeaders      int
}

// messages holds messages of one length end to end, where the collector need not look.
type messages struct {
	all   []byte
	count int
}

func (m *messages) add(message wire.Message) (err error) {
	m.all, err = message.AppendBinary(m.all)
	m.count++
	return err
}

func (m *messages) at(n int) []byte {
	size := len(m.all) / m.count
	return m.all[n*size:][:size]
}

// newScript asks for each of count records, all IPv4 hosts with one IPv4 locator.
func newScript(asker netip.AddrPort, count int, record func(int) wire.Record) (script, error) {
	var s script
	for n := range count {
		rec := record(n)
		request := wire.MapRequest{Nonce: uint64(n), ITRRLOCs: []wire.Address{wire.IP{Addr: asker.Addr()}}, Queries: []wire.Query{{EID: rec.EID}}}
		payload, err := request.AppendBinary(nil)
		if err != nil {
			return s, err
		}
		to := netip.AddrPortFrom(rec.EID.Prefix().Addr(), wire.ControlPort)
		if err := s.questions.add(&wire.Encapsulated{Inner: wire.Datagram{From: asker, To: to, Payload: payload}}); err != nil {
			return s, err
		}
		if err := s.answers.add(&wire.MapReply{Nonce: uint64(n), Records: []wire.Record{rec}}); err != nil {
			return s, err
		}
	}
	return s, nil
}

// reflected returns the same questions, each as its own answer.
func (s script) reflected() script { return script{s.questions, s.questions, ecmHeaders} }

// check returns the number of the question to which this is the right answer.
func (s script) check(answer []byte) (int, error) {
	nonce, ok := nonceAt(answer, s.answerHeaders)
	if !ok || nonce >= uint64(s.answers.count) {
		return 0, fmt.Errorf("%x answers nothing that was asked", answer)
	}
	if want := s.answers.at(int(nonce)); !bytes.Equal(answer, want) {
		return 0, fmt.Errorf("the answer is %x, and should be %x", answer, want)
	}
	return int(nonce), nil
}

// nonceAt reads the nonce of the control message that starts at an offset.
func nonceAt(packet []byte, offset int) (uint64, bool) {
	if len(packet) < offset+12 {
		return 0, false
	}
	return binary.BigEndian.Uint64(packet[offset+4:]), true
}
