package paths

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// A path that carries long packets has its MTU confirmed this often, and a
	// lowered one is tried higher again this often.
	mtuCheckInterval = 10 * time.Second
	mtuRaiseInterval = 10 * time.Minute
	// searchWidth is how many sizes one round tries.
	searchWidth = 8
)

// A search finds a path's MTU without ICMP, with padded probes (after RFC 8899).
// It lies from low to high. The first round tries only those two, and is usually the last.
type search struct {
	low, high int
	sizes     []int // of this round, ascending
	passed    int   // the largest of them that was answered
	deadline  time.Time
}

// TooBig takes the underlay's word that a path carries no more than mtu (RFC 9300 §7.2).
func (t *Table) TooBig(local, remote netip.Addr, mtu int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.paths[ends{local, remote}].Value(); p != nil && mtu >= p.floor() && mtu < int(p.mtu.Load()) {
		p.mtu.Store(int32(mtu))
		p.search, p.raiseAt = nil, time.Now().Add(mtuRaiseInterval)
	}
}

func (t *Table) checkMTU(p *Path, now time.Time) {
	s := p.search
	if s == nil {
		if !now.Before(p.checkAt) && p.rtt > 0 && p.Up() && p.large.Swap(false) {
			p.search = &search{low: p.floor(), high: int(p.mtu.Load())}
			if !now.Before(p.raiseAt) {
				p.search.high, p.raiseAt = t.ceiling(p), now.Add(mtuRaiseInterval)
			}
			t.startRound(p, 1, now)
		}
		return
	}
	if s.passed < s.high && now.Before(s.deadline) {
		return
	}
	// If not even the known size passes, the trouble is not one of size.
	if i := slices.Index(s.sizes, s.passed); i >= 0 {
		if s.low = s.passed; s.low < s.high && len(s.sizes) > 2 { // one miss of the expected size is not believed
			s.high = s.sizes[i+1] - 1
		} else if s.high-s.low == 1 {
			s.high = s.low
		}
		if s.low < s.high {
			t.startRound(p, searchWidth, now)
			return
		}
		p.mtu.Store(int32(s.low))
	}
	p.search, p.checkAt = nil, now.Add(mtuCheckInterval)
}

func (t *Table) startRound(p *Path, width int, now time.Time) {
	s := p.search
	s.sizes, s.passed, s.deadline = nil, 0, now.Add(p.timeout())
	for i := range width + 1 {
		s.sizes = append(s.sizes, s.low+(s.high-s.low)*i/width)
	}
	s.sizes = slices.Compact(s.sizes)
	// Each twice, against chance loss; the largest first, for an ETR that answers only a few.
	for _, size := range slices.Backward(s.sizes) {
		t.send(p, size, now)
		t.send(p, size, now)
	}
}
