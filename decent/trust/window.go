package trust

// Freshness is what a [Window] makes of a nonce.
type Freshness uint8

// The verdicts of [Window.Admit].
const (
	Fresh     Freshness = iota // not seen before
	Duplicate                  // seen before: acknowledge it, and change nothing
	Stale                      // too old to tell
)

const windowSize = 1024

// A Window remembers which of a sender's recent nonces have arrived.
//
// RFC 9301 §5.6 drops every nonce that is not the highest so far, which would
// leave a reordered or repeated Map-Register unacknowledged for ever.
type Window struct {
	floor, highest uint64
	seen           [windowSize / 64]uint64 // a ring, indexed by nonce
}

// NewWindow returns a window in which every nonce below floor is stale.
func NewWindow(floor uint64) *Window { return &Window{floor: floor, highest: floor} }

// Highest returns the highest nonce admitted, or the floor if there is none.
func (w *Window) Highest() uint64 { return w.highest }

// Admit judges a nonce, and records it if it is fresh.
func (w *Window) Admit(nonce uint64) Freshness {
	word, mask := w.slot(nonce)
	switch {
	case nonce > w.highest:
		for i := range min(nonce-w.highest, windowSize) {
			skipped, bit := w.slot(nonce - i)
			*skipped &^= bit
		}
		w.highest = nonce
	case w.highest-nonce >= windowSize:
		return Stale
	case *word&mask != 0:
		return Duplicate
	case nonce < w.floor:
		return Stale
	}
	*word |= mask
	return Fresh
}

// CloseBelow makes every unseen nonce below this one stale. After a withdrawal,
// that keeps a delayed registration from bringing the mapping back.
func (w *Window) CloseBelow(nonce uint64) { w.floor = max(w.floor, nonce) }

func (w *Window) slot(nonce uint64) (word *uint64, mask uint64) {
	return &w.seen[nonce%windowSize/64], 1 << (nonce % 64)
}
