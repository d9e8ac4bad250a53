package wire

import (
	"bytes"
	"encoding/hex"
	"fmt"
)

// Type is the first four bits of a control message.
type Type uint8

// The message types of RFC 9301 §5.1 that this package decodes.
const (
	TypeMapRequest   Type = 1
	TypeMapReply     Type = 2
	TypeMapRegister  Type = 3
	TypeMapNotify    Type = 4
	TypeMapNotifyAck Type = 5
	TypeMapReferral  Type = 6
	TypeInfo         Type = 7
	TypeEncapsulated Type = 8
)

// TypeOf returns the type of an encoded message; 0 if it is empty.
func TypeOf(message []byte) Type {
	if len(message) == 0 {
		return 0
	}
	return Type(message[0] >> 4)
}

// A Message is a LISP control message: a pointer to a [MapRequest], [MapReply],
// [MapRegister], [MapNotify], [MapReferral], [Info], [Encapsulated] or [Unknown].
type Message interface {
	// AppendBinary appends the encoded message to dst.
	AppendBinary(dst []byte) ([]byte, error)
}

// Unknown keeps a message of any other type, whole.
type Unknown struct{ Bytes []byte }

// AppendBinary implements [Message].
func (m *Unknown) AppendBinary(dst []byte) ([]byte, error) { return append(dst, m.Bytes...), nil }

// Decode reads one control message. It ignores reserved bits, and bytes behind
// the last field that it knows, which is where extensions have gone so far.
func Decode(b []byte) (Message, error) {
	r := reader{rest: b}
	word := r.u32()
	var m Message
	switch TypeOf(b) {
	case TypeMapRequest:
		m = r.mapRequest(word)
	case TypeMapReply:
		m = r.mapReply(word)
	case TypeMapRegister:
		m = r.mapRegister(word)
	case TypeMapNotify, TypeMapNotifyAck:
		m = r.mapNotify(word)
	case TypeMapReferral:
		m = r.mapReferral(word)
	case TypeInfo:
		m = r.info(word)
	case TypeEncapsulated:
		m = r.encapsulated(word)
	default:
		m = &Unknown{Bytes: bytes.Clone(b)}
	}
	if r.err != nil {
		return nil, fmt.Errorf("message of type %d: %w", TypeOf(b), r.err)
	}
	return m, nil
}

// bit returns the mask of bit n of a word, counted from the left as in an RFC's diagram.
func bit(n int) uint32 { return 1 << (31 - n) }

// A flagSet ties the bits of a message's first word to its fields, so that one
// table serves both directions.
type flagSet []struct {
	position int
	field    *bool
}

func (set flagSet) pack() (word uint32) {
	for _, f := range set {
		word |= when(*f.field, bit(f.position))
	}
	return word
}

func (set flagSet) unpack(word uint32) {
	for _, f := range set {
		*f.field = word&bit(f.position) != 0
	}
}

// usualSize is room for most messages, which spares their buffer several moves.
const usualSize = 256

// header writes the word and the nonce with which every message but the ECM starts.
func (w *writer) header(t Type, flags uint32, records int, nonce uint64) {
	if cap(w.out) == 0 {
		w.out = make([]byte, 0, usualSize)
	}
	w.u32(uint32(t)<<28 | flags | w.within("record count", records, 0xff))
	w.u64(nonce)
}

// XTRID names one tunnel router for as long as it exists.
type XTRID [16]byte

func (id XTRID) String() string { return hex.EncodeToString(id[:]) }

// Sender is the xTR-ID and Site-ID that end a message whose I bit is set.
type Sender struct {
	XTR  XTRID
	Site uint64
}

// SenderSize is the length of an encoded [Sender].
const SenderSize = 24

func (w *writer) sender(s *Sender) {
	if s != nil {
		w.raw(s.XTR[:])
		w.u64(s.Site)
	}
}

func (r *reader) sender() *Sender {
	s := new(Sender)
	r.fill(s.XTR[:])
	s.Site = r.u64()
	return s
}
