// Package paths knows the state of each way from one of this node's RLOCs to
// another's: whether it works, its round trip and loss, and the largest packet that
// it carries. It finds that out with RLOC-probes (RFC 9301 §7.1), and only for paths
// in use.
package paths

import (
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Path joins two RLOCs. Its exported methods take no lock, for the packet path.
type Path struct {
	Local, Remote netip.Addr
	table         *Table

	up        atomic.Bool
	used      atomic.Bool  // since the prober last looked
	active    atomic.Bool  // the prober is looking
	large     atomic.Bool  // has carried a packet that might not fit, since the last check
	contested atomic.Bool  // there is another path to switch to
	mtu       atomic.Int32 // of outer packets

	request, toEcho atomic.Uint32 // nonces (RFC 9300 §10.1); 0 is none
	echoed          atomic.Bool

	probing // guarded by the table's lock
}

// Far is what a mapping says of the far end of a path.
type Far struct {
	EID       wire.EID      // one that it should have
	Domain    *trust.Domain // in which to seal probes, if any
	Encrypted bool
}

// probing is the prober's own state of a path.
type probing struct {
	far              Far
	sealed           bool // the far end has answered under a seal, so it must go on doing so
	lastUsed, next   time.Time
	wanted           bool      // used since the last probe
	awaited          time.Time // when the probe went that is not yet overdue
	misses, hits     int       // in a row
	rtt              time.Duration
	loss             float64
	echoes           bool // the far end echoes nonces
	search           *search
	checkAt, raiseAt time.Time // for the MTU
}

// Up reports whether the path is believed to work.
func (p *Path) Up() bool { return p.up.Load() }

// Contest says that traffic could take another path, so that a failure of this one
// is worth finding quickly.
func (p *Path) Contest() { p.contested.Store(true) }

// Touch says that the path is in use, or stands by for one that is.
func (p *Path) Touch() {
	if p.used.Load() { // a store for every packet would bounce between cores
		return
	}
	p.used.Store(true)
	if !p.active.Load() {
		p.table.activate(p)
	}
}

// Room returns the length of the longest inner packet that fits. One of this length
// is about to be sent.
func (p *Path) Room(length int) int {
	overhead := Overhead(p.Remote)
	if length+overhead > p.floor() && !p.large.Load() {
		p.large.Store(true)
	}
	return int(p.mtu.Load()) - overhead
}

// Overhead returns the size of the headers before a packet that is tunnelled to an RLOC.
func Overhead(remote netip.Addr) int { return udpOverhead(remote) + wire.DataHeaderSize }

func udpOverhead(remote netip.Addr) int {
	if remote.Is4() {
		return 20 + 8
	}
	return 40 + 8
}

// floor is the MTU that every path has.
func (p *Path) floor() int {
	if p.Remote.Is4() {
		return 576
	}
	return 1280
}

// Nonce returns what to put in the next data header: an echo that the far end has
// asked for, or else a request for one.
func (p *Path) Nonce() (nonce uint32, request bool) {
	if p.toEcho.Load() != 0 {
		return p.toEcho.Swap(0), false
	}
	return p.request.Load(), true
}

// HeardNonce takes the nonce of a data packet from the far end.
func (p *Path) HeardNonce(nonce uint32, request bool) {
	if request {
		p.toEcho.Store(nonce)
	} else if nonce != 0 && p.request.CompareAndSwap(nonce, 0) {
		p.echoed.Store(true)
	}
}

func (p *Path) requestEcho() { p.request.Store(1 + rand.Uint32N(1<<24-1)) }
