// Package session has the keys of the data plane (RFC 8061): it agrees on them with
// other nodes, replaces them as they age, and seals and opens packets with them.
//
// Keys belong to nodes and not to RLOCs, so they survive a change of path. One
// exchange keys both directions.
package session

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A sealed packet is the data header, an IV, and the inner packet with its tag. The
// header and the IV are the associated data. The IV is
//
//	| the receiver's index of the session (4) | stream (1) | counter (7) |
const (
	ivSize  = 12
	tagSize = 16
	// Overhead is what sealing adds to a packet.
	Overhead = ivSize + tagSize
	// KeyID is the K bits of every sealed packet. The index tells keys apart.
	KeyID = 1
	// Streams is how many counters a session has, each with its own replay window, so
	// that cores share none and packets that take different ways cannot crowd each other out.
	Streams = 64

	// PrefixSize is what comes before the ciphertext, and is different in every packet.
	PrefixSize  = wire.DataHeaderSize + ivSize
	counterBits = 56
)

// The ways in which a packet can fail to open.
var (
	ErrUnknown  = errors.New("sealed under a key that is not here")
	ErrAltered  = errors.New("altered")
	ErrReplayed = errors.New("replayed")
)

const (
	dropUnknownKey decent.Reason = "unknown-key"
	dropReplayed   decent.Reason = "replayed-data"
	dropAltered    decent.Reason = "altered-data"
)

// A Session is the keys from one exchange. Its exported methods allocate nothing.
type Session struct {
	Domain *trust.Domain
	ID     wire.XTRID
	Name   string // in a community
	// addrs is where the other node is known to be.
	addrs []netip.Addr

	peer          *peer
	local, remote uint32 // indexes
	out, in       cipher.AEAD
	counters      [Streams]atomic.Uint64
	windows       [Streams]atomic.Pointer[window]

	// confirmed says that the other node has the keys too. Until then nothing is sent.
	confirmed atomic.Bool
	ended     atomic.Bool
	sending   atomic.Bool // since the last review

	lifecycle // guarded by the table's lock
}

type lifecycle struct {
	created  time.Time
	renewAt  time.Time
	key      trust.Key // that authenticated the exchange
	reached  netip.Addr
	offer    []byte // the other node's public key, if it began
	nonce    uint64 // likewise
	reply    wire.SecurityKey
	channels []*Channel
	reviewer *time.Timer
	expiry   *time.Timer
}

// A peer is what the sessions with one node have in common.
type peer struct {
	heard atomic.Bool // since the last review

	// The rest is guarded by the table's lock.
	sessions  []*Session // the oldest first
	lastHeard time.Time
	lastCheck time.Time
}

type window struct {
	sync.Mutex
	*trust.Window
}

// ReasonFor returns the name under which an error of [Table.Open] is counted.
func ReasonFor(err error) decent.Reason {
	switch {
	case errors.Is(err, ErrUnknown):
		return dropUnknownKey
	case errors.Is(err, ErrReplayed):
		return dropReplayed
	default:
		return dropAltered
	}
}

// Addrs returns the RLOCs that the other node is known to have.
func (s *Session) Addrs() []netip.Addr { return s.addrs }

// IsAt reports whether the other node is known to have an RLOC.
func (s *Session) IsAt(addr netip.Addr) bool { return slices.Contains(s.addrs, addr) }

// Seal encrypts a packet into out, which starts with its data header and has exactly
// the room for it.
func (s *Session) Seal(out, packet []byte, stream int) {
	iv := out[wire.DataHeaderSize:PrefixSize]
	binary.BigEndian.PutUint32(iv, s.remote)
	binary.BigEndian.PutUint64(iv[4:], uint64(stream)<<counterBits|s.counters[stream].Add(1))
	s.out.Seal(out[PrefixSize:PrefixSize], iv, packet, out[:PrefixSize])
	if !s.sending.Load() && !s.sending.Swap(true) { // a store for every packet would bounce between cores
		s.reviewer.Reset(reviewDelay)
	}
}

// Open decrypts a data packet in place, and returns the inner packet and its session.
func (t *Table) Open(data []byte) ([]byte, *Session, error) {
	if len(data) < PrefixSize+tagSize {
		return nil, nil, ErrAltered
	}
	iv := data[wire.DataHeaderSize:PrefixSize]
	s := t.index.find(binary.BigEndian.Uint32(iv))
	if s == nil {
		return nil, nil, ErrUnknown
	}
	packet, err := s.in.Open(data[PrefixSize:PrefixSize], iv, data[PrefixSize:], data[:PrefixSize])
	if err != nil || iv[4] >= Streams {
		return nil, nil, ErrAltered
	}
	if !s.admit(int(iv[4]), binary.BigEndian.Uint64(iv[4:])&(1<<counterBits-1)) {
		return nil, nil, ErrReplayed
	}
	if !s.peer.heard.Load() {
		s.peer.heard.Store(true)
	}
	if !s.confirmed.Load() {
		t.confirm(s)
	}
	return packet, s, nil
}

func (s *Session) admit(stream int, counter uint64) bool {
	w := s.windows[stream].Load()
	if w == nil {
		s.windows[stream].CompareAndSwap(nil, &window{Window: trust.NewWindow(1)})
		w = s.windows[stream].Load()
	}
	w.Lock()
	defer w.Unlock()
	return w.Admit(counter) == trust.Fresh
}

func (s *Session) packets() (sent uint64) {
	for i := range s.counters {
		sent += s.counters[i].Load()
	}
	return sent
}

// An index finds sessions without a lock. Its table's lock guards changes.
type index [1024]atomic.Pointer[[]*Session]

func (x *index) bucket(local uint32) *atomic.Pointer[[]*Session] { return &x[local%uint32(len(x))] }

func (x *index) find(local uint32) *Session {
	if sessions := x.bucket(local).Load(); sessions != nil {
		for _, s := range *sessions {
			if s.local == local {
				return s
			}
		}
	}
	return nil
}

// set puts a session under an index, or frees that if s is nil.
func (x *index) set(local uint32, s *Session) {
	var sessions []*Session
	if old := x.bucket(local).Load(); old != nil {
		sessions = slices.DeleteFunc(slices.Clone(*old), func(other *Session) bool { return other.local == local })
	}
	if s != nil {
		sessions = append(sessions, s)
	}
	x.bucket(local).Store(&sessions)
}
