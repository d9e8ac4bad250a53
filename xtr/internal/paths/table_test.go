package paths

import (
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const oneWay = 20 * time.Millisecond

var local, remote = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

// A fixture is one contested path, to an ETR on the in-memory network.
type fixture struct {
	*Path
	net            *decenttest.Network
	probes, failed atomic.Int64
}

func simulate(t *testing.T, test func(t *testing.T, f *fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{net: decenttest.NewNetwork(1)}
		f.net.SetFaults(decenttest.Faults{Delay: oneWay})
		f.net.SetTap(func(p decenttest.Packet) {
			if p.From.Addr() == local {
				f.probes.Add(1)
			}
		})
		endpoints := map[netip.Addr]*decent.Endpoint{}
		for _, rloc := range []netip.Addr{local, remote} {
			e, err := decent.Listen(decent.EndpointConfig{RLOCs: []netip.Addr{rloc}, Network: f.net, Storage: new(decenttest.Disk), Log: slog.New(slog.DiscardHandler)})
			if err != nil {
				t.Fatal(err)
			}
			decent.NewResponder(e, decent.ResponderConfig{EchoNonce: true, Unsealed: func(netip.Addr, bool) bool { return true }})
			e.Start()
			t.Cleanup(e.Close)
			endpoints[rloc] = e
		}
		socket, _ := f.net.ListenUDP(netip.AddrPortFrom(local, 50000))
		table := New(Config{
			Endpoint: endpoints[local], Sockets: map[netip.Addr]decent.Socket{local: socket}, MTU: 1400, Interval: 400 * time.Millisecond,
			EchoNonce: true, Opened: func(_, _ netip.Addr) {}, Failed: func(wire.EID) { f.failed.Add(1) },
		})
		t.Cleanup(table.Close)
		f.Path = table.To(remote, Far{EID: wire.MustParseEID("10.77.0.2")})[0]
		f.Contest()
		test(t, f)
	})
}

// use sends packets of this length for a time.
func (f *fixture) use(length int, duration time.Duration) {
	for end := time.Now().Add(duration); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		f.Touch()
		f.Room(length)
	}
}

func TestOnlyAPathInUseIsProbed(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		time.Sleep(time.Hour)
		before := f.probes.Load()
		f.use(100, 10*time.Second)
		time.Sleep(time.Second)
		during, status := f.probes.Load(), f.table.Status()
		time.Sleep(time.Hour)
		if before != 0 || during < 20 || during > 32 || f.probes.Load() != during || len(f.table.Status()) != 0 {
			t.Errorf("%d probes before, %d during and %d after", before, during, f.probes.Load())
		}
		if len(status) != 1 || status[0].RTTMillis != 40 || status[0].Loss != 0 {
			t.Errorf("got %+v", status)
		}
	})
}

func TestADeadPathIsDownWithinASecondAndComesBack(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.use(100, 3*time.Second)
		f.net.Isolate(remote)
		if f.use(100, time.Second); f.Up() || f.failed.Load() != 1 {
			t.Errorf("up: %v, with %d failures reported", f.Up(), f.failed.Load())
		}
		f.use(100, 20*time.Second)
		f.net.SetFilter(nil)
		if f.use(100, 1500*time.Millisecond); !f.Up() || f.table.Status()[0].Loss < 0.5 {
			t.Errorf("got %+v", f.table.Status())
		}
	})
}

func TestProbingFindsAnyMTUExactlyAndLaterALargerOne(t *testing.T) {
	for _, mtu := range []int{576, 577, 1000, 1279, 1300, 1434, 1435, 1436} {
		simulate(t, func(t *testing.T, f *fixture) {
			f.use(1400, time.Second)
			f.net.SetFilter(func(p decenttest.Packet) bool { return p.Size() <= mtu })
			if f.use(1400, mtuCheckInterval+2*time.Second); f.Room(0) != mtu-36 {
				t.Errorf("on a path of %d bytes, there is room for %d", mtu, f.Room(0))
			}
			f.net.SetFilter(nil)
			if f.use(1400, mtuRaiseInterval+mtuCheckInterval); f.Room(0) != 1400 {
				t.Errorf("once it is mended, there is room for %d", f.Room(0))
			}
		})
	}
}

func TestICMPLowersTheMTUButNotBelowWhatEveryPathHas(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		for _, reported := range []int{1300, 68, 9000} {
			if f.table.TooBig(local, remote, reported); f.Room(0) != 1300-36 {
				t.Errorf("after %d, there is room for %d", reported, f.Room(0))
			}
		}
	})
}

func TestEchoedNoncesStandInForProbes(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		for range 1000 {
			f.use(100, 10*time.Millisecond)
			nonce, _ := f.Nonce()
			f.HeardNonce(nonce, false)
		}
		if probes := f.probes.Load(); probes > 2 || !f.Up() {
			t.Errorf("%d probes, up: %v", probes, f.Up())
		}
		f.net.Isolate(remote)
		if f.use(100, 2*time.Second); f.Up() {
			t.Error("without echoes or answers, it is still up")
		}
	})
}
