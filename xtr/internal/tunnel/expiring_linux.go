package tunnel

import (
	"sync"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// lowTTL is the most that traceroute sends by default.
const lowTTL = 30

// expiring keeps the start of the last few sealed packets whose TTL may run out in the
// underlay. A router's report quotes ciphertext, and decrypting what cannot be
// authenticated would let anyone who forges such a report have it read back.
type expiring struct {
	mu      sync.Mutex
	next    int
	packets [64]struct {
		prefix [session.PrefixSize]byte
		start  [96]byte
		size   int
	}
}

func (e *expiring) keep(sealed, inner []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	kept := &e.packets[e.next]
	copy(kept.prefix[:], sealed)
	kept.size, e.next = copy(kept.start[:], inner), (e.next+1)%len(e.packets)
}

// inner returns the start of the inner packet that a quote is of.
func (e *expiring) inner(header wire.DataHeader, quote []byte) (packet.IP, bool) {
	if header.KeyID == 0 {
		return packet.ParseStart(quote[wire.DataHeaderSize:])
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, kept := range e.packets {
		if len(quote) >= len(kept.prefix) && kept.prefix == [session.PrefixSize]byte(quote) {
			return packet.ParseStart(kept.start[:kept.size])
		}
	}
	return nil, false
}
