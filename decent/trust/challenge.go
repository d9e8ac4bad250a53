package trust

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Cookie is what a sender repeats to show that its message was made just now.
type Cookie [16]byte

// CookieLife is the longest that a cookie is good for; the shortest is half of it.
const CookieLife = 4 * time.Minute

// A Challenger makes and checks cookies without remembering them. Its secret
// dies with the process, so nothing recorded before a restart passes after it.
type Challenger struct {
	secret [32]byte
	start  time.Time
}

// NewChallenger returns a Challenger with a random secret.
func NewChallenger() *Challenger {
	c := &Challenger{start: time.Now()}
	rand.Read(c.secret[:])
	return c
}

// Cookie returns a cookie for this sender.
func (c *Challenger) Cookie(sender wire.XTRID) Cookie { return c.cookie(sender, c.period()) }

// Check reports whether cookie was lately made for this sender.
func (c *Challenger) Check(sender wire.XTRID, cookie Cookie) bool {
	now := c.period()
	current, previous := c.cookie(sender, now), c.cookie(sender, now-1)
	return hmac.Equal(cookie[:], current[:]) || hmac.Equal(cookie[:], previous[:])
}

func (c *Challenger) period() uint64 { return uint64(time.Since(c.start) / (CookieLife / 2)) }

func (c *Challenger) cookie(sender wire.XTRID, period uint64) Cookie {
	h := hmac.New(sha256.New, c.secret[:])
	h.Write(binary.BigEndian.AppendUint64(sender[:], period))
	return Cookie(h.Sum(nil))
}
