package main

import (
	"errors"
	"os"
	"time"
)

const (
	pingGap = 2 * time.Millisecond
	// lostAfter is what a lost ping counts as, so that dropping is not a way to be quick.
	lostAfter = 100 * time.Millisecond
)

func measureRoundTrip(b *bench) ([]*table, error) {
	f, err := b.openField()
	if err != nil {
		return nil, err
	}
	tables := []*table{
		b.compare("Round trip, idle", "µs", f.encrypting(), func(t *tunnel) (float64, error) {
			return b.medianPing(t, b.turnLength()/4)
		}),
		b.compare("Round trip beside one TCP stream", "µs", f.encrypting(), b.pingUnderLoad),
	}
	for _, t := range tables {
		t.want(t.row(f.encrypted.name), atMost, 1, t.rowsOf(f.rivals()...)...)
	}
	return tables, nil
}

// pingUnderLoad keeps clear of the stream's start and end.
func (b *bench) pingUnderLoad(t *tunnel) (float64, error) {
	driven := make(chan error)
	go func() {
		_, err := b.drive(t, oneStream)
		driven <- err
	}()
	time.Sleep(b.turnLength() / 4)
	median, err := b.medianPing(t, b.turnLength()*2/3)
	return median, errors.Join(err, <-driven)
}

func (b *bench) medianPing(t *tunnel, period time.Duration) (float64, error) {
	var micros []float64
	for end := time.Now().Add(period); time.Now().Before(end); time.Sleep(pingGap) {
		rtt, err := b.hosts[near].Ping(t.inner(far), lostAfter)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			rtt = lostAfter
		} else if err != nil {
			return 0, err
		}
		micros = append(micros, rtt.Seconds()*1e6)
	}
	return quantile(micros, 0.5), nil
}
