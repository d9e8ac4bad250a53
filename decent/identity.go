package decent

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const identitySection = "identity"

func (e *Endpoint) loadIdentity() (err error) {
	storage := e.config.Storage
	if e.herald = newHerald(e); e.herald != nil {
		e.id = e.herald.community.Self().ID
	} else {
		e.id = loadXTRID(storage)
	}
	e.run, e.seen = uint32(random64())|1, newStampLog(storage)
	e.notices = limiter[wire.XTRID]{limit: staleNotices, period: time.Second}
	for key, source := range map[string]**nonceSource{"register-nonce": &e.registerNonces, "subscribe-nonce": &e.subscribeNonces, "stamp": &e.stamps} {
		if *source, err = loadNonces(storage, key); err != nil {
			return err
		}
	}
	return nil
}

// loadXTRID returns the saved xTR-ID, or saves a new one.
func loadXTRID(storage Storage) (id wire.XTRID) {
	if saved := storage.Load(identitySection)["xtr-id"]; len(saved) == len(id) {
		return wire.XTRID(saved)
	}
	rand.Read(id[:])
	storage.Put(identitySection, "xtr-id", id[:])
	return id
}

func random64() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:])
}

// A nonceSource counts upwards, across restarts too (RFC 9301 §5.6). It saves a
// bound far ahead of what it has handed out, so it rarely touches the disk.
type nonceSource struct {
	storage Storage
	key     string

	mu          sync.Mutex
	last, bound uint64
}

const (
	nonceReserve = 1 << 44
	// nonceLeap is more than one server can lag behind another.
	nonceLeap = 1 << 32
	// maxNonceJump keeps a server's word from using up our nonces.
	maxNonceJump = 1 << 63
)

func loadNonces(storage Storage, key string) (*nonceSource, error) {
	n := &nonceSource{storage: storage, key: key}
	if saved := storage.Load(identitySection)[key]; len(saved) == 8 {
		n.last = binary.BigEndian.Uint64(saved)
	}
	// Neither the clock nor chance is needed; they make it unlikely that a node
	// restored from a backup repeats a nonce.
	n.last = max(n.last, uint64(max(time.Now().UnixNano(), 0))) + random64()>>32
	if err := n.reserve(); err != nil {
		return nil, fmt.Errorf("save this node's identity: %w", err)
	}
	return n, nil
}

func (n *nonceSource) reserve() error {
	n.bound = n.last + nonceReserve
	n.storage.Put(identitySection, n.key, binary.BigEndian.AppendUint64(nil, n.bound))
	return n.storage.Sync()
}

// advance moves on by step, a multiple of align, and returns where it lands.
func (n *nonceSource) advance(step, align uint64) uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.last = n.last/align*align + step; n.last >= n.bound {
		_ = n.reserve() // if it is lost, a server's challenge sets us right
	}
	return n.last
}

func (n *nonceSource) next() uint64 { return n.advance(1, 1) }

// passBy makes all later nonces higher than one that a server has seen. It leaps,
// since other servers have seen the next few, and would confirm them as repeats
// without acting on them.
func (n *nonceSource) passBy(seen uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case seen < n.last:
	case seen < maxNonceJump:
		n.last = seen + nonceLeap
	case seen-n.last <= stampReserve: // enough to pass a saved bound, and too little to use up the rest
		n.last = seen
	}
}
