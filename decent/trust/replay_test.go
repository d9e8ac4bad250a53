package trust

import (
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestAWindowAgreesWithASetOfAllNonces(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const start = 1 << 20
		floor, highest, seen := uint64(start), uint64(start), map[uint64]bool{}
		window := NewWindow(floor)
		for range 200 {
			step := rapid.OneOf(rapid.Int64Range(-4, 4), rapid.Int64Range(-1100, 1100), rapid.SampledFrom([]int64{-1024, -1023, 1024}))
			nonce := highest + uint64(step.Draw(t, "step"))
			want := Fresh
			switch {
			case nonce+windowSize <= highest:
				want = Stale
			case seen[nonce]:
				want = Duplicate
			case nonce < floor:
				want = Stale
			}
			if got := window.Admit(nonce); got != want {
				t.Fatalf("nonce %d after %d: got %v, want %v", nonce, highest, got, want)
			}
			if want == Fresh {
				seen[nonce], highest = true, max(highest, nonce)
				if rapid.IntRange(0, 20).Draw(t, "withdraws") == 20 {
					window.CloseBelow(nonce)
					floor = max(floor, nonce)
				}
			}
		}
	})
}

func TestACookieIsForOneSenderOneProcessAndAShortTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		challenger, sender := NewChallenger(), wire.XTRID{1}
		cookie := challenger.Cookie(sender)
		if challenger.Check(wire.XTRID{2}, cookie) || NewChallenger().Check(sender, cookie) {
			t.Error("it passes for another sender, or after a restart")
		}
		if time.Sleep(CookieLife / 2); !challenger.Check(sender, cookie) {
			t.Error("it fails too soon")
		}
		if time.Sleep(CookieLife / 2); challenger.Check(sender, cookie) {
			t.Error("it passes for too long")
		}
	})
}
