package traffic

import (
	"net/netip"
	"sync"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func rloc(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}) }

func count(tally Tally, peer Peer, size int) {
	tally.Turn(peer)
	tally.Add(size)
	tally.Flush()
}

func TestANodeKeepsItsCleartextWhenItMoves(t *testing.T) {
	table, id := NewTable(), wire.XTRID{1}
	count(table.Sender(), Peer{ID: id}, 100)
	count(table.Sender(), Peer{RLOC: rloc(1)}, 20)
	count(table.Sender(), Peer{RLOC: rloc(9)}, 5000)
	if got := table.Of(id, []netip.Addr{rloc(1)}); got != (Reading{Sent: Count{2, 120}}) {
		t.Errorf("got %+v", got)
	}
	count(table.Receiver(), Peer{RLOC: rloc(2)}, 3)
	if got := table.Of(id, []netip.Addr{rloc(2)}); got.Sent != (Count{2, 120}) || got.Received != (Count{1, 3}) || got.Heard.IsZero() {
		t.Errorf("after the move, got %+v", got)
	}
	if got := table.Of(wire.XTRID{}, []netip.Addr{rloc(9)}); got.Sent != (Count{1, 5000}) {
		t.Errorf("a router with no identity has %+v", got)
	}
	if got := table.Total(); got.Sent != (Count{3, 5120}) || got.Received != (Count{1, 3}) {
		t.Errorf("the total is %+v", got)
	}
}

func TestPeersPastTheBoundCountOnlyInTheTotal(t *testing.T) {
	table := NewTable()
	for n := range maxPeers + 10 {
		count(table.Sender(), Peer{RLOC: rloc(n)}, 1)
	}
	first, last := table.Of(wire.XTRID{1}, []netip.Addr{rloc(0)}), table.Of(wire.XTRID{2}, []netip.Addr{rloc(maxPeers)})
	if table.count.Load() != maxPeers || table.Total().Sent.Packets != maxPeers+10 || first.Sent.Packets != 1 || last.Sent.Packets != 0 {
		t.Errorf("%d meters, with %+v; the first peer has %+v and the last %+v", table.count.Load(), table.Total(), first, last)
	}
}

func TestCountsNeverGoBackwardsAndNoneIsLost(t *testing.T) {
	const lanes, packets = 4, 20_000
	table, id, rlocs := NewTable(), wire.XTRID{1}, []netip.Addr{rloc(0), rloc(1)}
	var running sync.WaitGroup
	for range lanes {
		running.Go(func() {
			tally := table.Receiver()
			for i := range packets {
				tally.Turn(Peer{RLOC: rlocs[i/7%2]})
				tally.Add(10)
			}
			tally.Flush()
		})
	}
	var node, total uint64
	for range 200 {
		nextNode, nextTotal := table.Of(id, rlocs).Received.Bytes, table.Total().Received.Bytes
		if nextNode < node || nextTotal < total {
			t.Errorf("from %d and %d to %d and %d", node, total, nextNode, nextTotal)
		}
		node, total = nextNode, nextTotal
	}
	running.Wait()
	if got := table.Of(id, rlocs).Received; got != (Count{lanes * packets, lanes * packets * 10}) || got != table.Total().Received {
		t.Errorf("got %+v, of %+v", got, table.Total())
	}
}

func TestABusyTallyShowsWithoutAFlushAndAllocatesNothing(t *testing.T) {
	table := NewTable()
	tally := table.Receiver()
	allocations := testing.AllocsPerRun(10, func() {
		for _, peer := range [...]Peer{{ID: wire.XTRID{1}}, {RLOC: rloc(1)}} {
			tally.Turn(peer)
			for range maxPending {
				tally.Add(1)
			}
		}
	})
	if got := table.Total().Received.Packets; allocations != 0 || got != 11*2*maxPending {
		t.Errorf("%v allocations, and %d packets", allocations, got)
	}
}
