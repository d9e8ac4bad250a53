package decent

import (
	"math"
	"testing"
)

func TestNoPeerCanUseUpANodesNonces(t *testing.T) {
	const start = 1000
	for seen, want := range map[uint64]uint64{
		start - 1:          start,
		start + 5:          start + 5 + nonceLeap,
		maxNonceJump:       start,
		math.MaxUint64 - 1: start,
	} {
		n := nonceSource{last: start}
		if n.passBy(seen); n.last != want {
			t.Errorf("told of %#x, it goes on from %#x, want %#x", seen, n.last, want)
		}
	}
}
