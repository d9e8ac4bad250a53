package session

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func exampleTranscript(suite Suite) transcript {
	return transcript{suite: suite, nonce: 7, itr: wire.XTRID{1}, etr: wire.XTRID{2}, itrKey: []byte{3}, etrKey: []byte{4}, network: networkKey}
}

// keyed returns a session and the node that opens its packets, with no exchange and no timers.
func keyed(suite Suite) (*Session, *node) {
	out, in, n := &Session{remote: 9}, &Session{local: 9, peer: new(peer)}, &node{Table: new(Table)}
	out.out, _ = exampleTranscript(suite).keys([]byte("shared"))
	in.in = out.out
	out.sending.Store(true)
	in.confirmed.Store(true)
	n.index.set(in.local, in)
	return out, n
}

func TestEachPacketOpensOnceInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, receiver := keyed(rapid.SampledFrom([]Suite{AESGCM, ChaCha20Poly1305}).Draw(t, "suite"))
		packets := rapid.SliceOfN(rapid.SliceOf(rapid.Byte()), 1, 20).Draw(t, "packets")
		var sent [][]byte
		for _, packet := range packets {
			sent = append(sent, sealed(s, packet, rapid.IntRange(0, Streams-1).Draw(t, "stream")))
		}
		seen := map[int]bool{}
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(sent)-1), 1, 60).Draw(t, "arrivals") {
			got, _, err := receiver.Open(bytes.Clone(sent[i]))
			if seen[i] && !errors.Is(err, ErrReplayed) || !seen[i] && (err != nil || !bytes.Equal(got, packets[i])) {
				t.Fatalf("packet %d, seen %v: got %x, %v", i, seen[i], got, err)
			}
			seen[i] = true
		}
	})
}

func TestADamagedPacketIsRefusedAndLeavesTheWindowAlone(t *testing.T) {
	for _, suite := range []Suite{AESGCM, ChaCha20Poly1305} {
		s, receiver := keyed(suite)
		data := sealed(s, []byte("packet"), 0)
		for bit := range 8 * len(data) {
			altered := bytes.Clone(data)
			altered[bit/8] ^= 1 << (bit % 8)
			if receiver.open(altered) == nil || receiver.open(data[:bit/8]) == nil {
				t.Errorf("%v: opened though damaged at bit %d", suite, bit)
			}
		}
		if err := receiver.open(data); err != nil {
			t.Errorf("%v: %v", suite, err)
		}
	}
}

func TestABusyStreamOutrunsOnlyItsOwnLatePackets(t *testing.T) {
	s, receiver := keyed(AESGCM)
	same, other := sealed(s, nil, 0), sealed(s, nil, 1)
	s.counters[0].Add(1 << 20)
	ahead := receiver.open(sealed(s, nil, 0))
	if errSame, errOther := receiver.open(same), receiver.open(other); ahead != nil || !errors.Is(errSame, ErrReplayed) || errOther != nil {
		t.Errorf("ahead: %v; behind it: %v; on another stream: %v", ahead, errSame, errOther)
	}
}

func TestCoresThatShareAStreamRepeatNoIVAndAdmitNoPacketTwice(t *testing.T) {
	const cores, each = 4, 200
	s, receiver := keyed(AESGCM)
	var sent [cores][][]byte
	var workers sync.WaitGroup
	for core := range cores {
		workers.Go(func() {
			for range each {
				sent[core] = append(sent[core], sealed(s, nil, 0))
			}
		})
	}
	workers.Wait()
	var opened atomic.Int32
	for range cores {
		workers.Go(func() {
			for _, data := range slices.Concat(sent[:]...) {
				if receiver.open(data) == nil {
					opened.Add(1)
				}
			}
		})
	}
	if workers.Wait(); opened.Load() != cores*each {
		t.Errorf("%d opened, of %d", opened.Load(), cores*each)
	}
}

func TestTheKeysDependOnTheDirectionAndOnAllThatWasExchanged(t *testing.T) {
	seen := map[string]string{}
	for name, change := range map[string]func(t *transcript, shared []byte){
		"nothing":     func(*transcript, []byte) {},
		"secret":      func(_ *transcript, shared []byte) { shared[0]++ },
		"nonce":       func(t *transcript, _ []byte) { t.nonce++ },
		"ITR":         func(t *transcript, _ []byte) { t.itr[15]++ },
		"ETR":         func(t *transcript, _ []byte) { t.etr[15]++ },
		"ITR's key":   func(t *transcript, _ []byte) { t.itrKey[0]++ },
		"ETR's key":   func(t *transcript, _ []byte) { t.etrKey[0]++ },
		"network key": func(t *transcript, _ []byte) { t.network = trust.NewKey("another") },
	} {
		record, shared := exampleTranscript(AESGCM), []byte("shared")
		change(&record, shared)
		fromITR, fromETR := record.keys(shared)
		iv := make([]byte, ivSize)
		for _, tag := range [][]byte{fromITR.Seal(nil, iv, nil, nil), fromETR.Seal(nil, iv, nil, nil)} {
			if other, found := seen[string(tag)]; found {
				t.Errorf("changing %s and changing %s give one key", name, other)
			}
			seen[string(tag)] = name
		}
	}
}
