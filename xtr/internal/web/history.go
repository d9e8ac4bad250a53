package web

import (
	"context"
	"sync"
	"time"
)

// A history has the last five minutes.
const (
	sampleInterval = 2 * time.Second
	samples        = 150
)

// A Rate is the traffic of one interval, in bits a second.
type Rate struct {
	Sent     float64 `json:"sent_bps"`
	Received float64 `json:"received_bps"`
}

// A History is traffic over time.
type History struct {
	mu    sync.Mutex
	rates []Rate
}

// Record follows two counts of bytes, until ctx ends.
func Record(ctx context.Context, totals func() (sent, received uint64)) *History {
	h := new(History)
	sent, received := totals()
	go func() {
		for last, ticks := time.Now(), time.Tick(sampleInterval); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
			nowSent, nowReceived := totals()
			perByte := 8 / time.Since(last).Seconds()
			h.add(Rate{float64(nowSent-sent) * perByte, float64(nowReceived-received) * perByte})
			last, sent, received = time.Now(), nowSent, nowReceived
		}
	}()
	return h
}

func (h *History) add(r Rate) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.rates = append(h.rates[max(len(h.rates)-samples+1, 0):], r)
}

// Rates returns the oldest first.
func (h *History) Rates() []Rate {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]Rate{}, h.rates...)
}
