package decent

import (
	"encoding/binary"
	"math"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	stampSection = "stamps"
	// stampReserve is how far ahead of a node's stamps its saved bound is kept.
	stampReserve = 1 << 24
	// maxStampers bounds the nodes whose stamps are remembered.
	maxStampers = 100_000
)

// A stampLog knows which sealed messages have arrived before. What it saves for each
// node is a bound well ahead of its stamps, so it rarely writes, and a crash leaves
// no gap. After a restart, each node is told once to leap past its bound.
type stampLog struct {
	storage Storage

	mu      sync.Mutex
	bounds  map[string][]byte // as saved
	windows map[wire.XTRID]*stampWindow
}

type stampWindow struct {
	*trust.Window
	bound uint64
}

func newStampLog(storage Storage) *stampLog {
	return &stampLog{storage: storage, bounds: storage.Load(stampSection), windows: map[wire.XTRID]*stampWindow{}}
}

// admit judges a stamp, and returns the one that a stale stamp must pass.
func (l *stampLog) admit(id wire.XTRID, stamp uint64) (trust.Freshness, uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := l.windows[id]
	if w == nil {
		w = l.open(id)
	}
	verdict := w.Admit(stamp)
	if verdict == trust.Fresh && stamp >= w.bound {
		w.bound = min(stamp, math.MaxUint64-stampReserve) + stampReserve
		l.storage.Put(stampSection, id.String(), binary.BigEndian.AppendUint64(nil, w.bound))
	}
	return verdict, w.Highest()
}

func (l *stampLog) open(id wire.XTRID) *stampWindow {
	for other := range l.windows {
		if len(l.windows) < maxStampers {
			break
		}
		delete(l.windows, other)
		l.storage.Put(stampSection, other.String(), nil)
	}
	w := new(stampWindow)
	if saved := l.bounds[id.String()]; len(saved) == 8 {
		w.bound = binary.BigEndian.Uint64(saved)
	}
	delete(l.bounds, id.String())
	w.Window, l.windows[id] = trust.NewWindow(w.bound), w
	return w
}
