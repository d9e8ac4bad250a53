package traffic

import "time"

// maxPending keeps the table current while a goroutine is too busy to end its batch.
const maxPending = 1024

// A Tally counts in one direction, for one goroutine.
type Tally struct {
	table    *Table
	receives bool
	peer     Peer
	meter    *meter
	pending  Count
}

// Sender returns a tally of packets that are sent.
func (t *Table) Sender() Tally { return Tally{table: t} }

// Receiver returns a tally of packets that are received.
func (t *Table) Receiver() Tally { return Tally{table: t, receives: true} }

// Turn says whose the next packets are.
func (t *Tally) Turn(to Peer) {
	if to != t.peer || t.meter == nil {
		t.Flush()
		t.peer, t.meter = to, t.table.meterFor(to)
	}
}

// Add counts a packet of the peer that [Tally.Turn] has named.
func (t *Tally) Add(size int) {
	t.pending.Bytes += uint64(size)
	if t.pending.Packets++; t.pending.Packets == maxPending {
		t.Flush()
	}
}

// Flush makes what has been counted show in the table.
func (t *Tally) Flush() {
	switch {
	case t.pending.Packets == 0:
	case t.receives:
		t.meter.received.add(t.pending)
		t.meter.heard.Store(int64(max(time.Since(t.table.start), 1)))
	default:
		t.meter.sent.add(t.pending)
	}
	t.pending = Count{}
}
