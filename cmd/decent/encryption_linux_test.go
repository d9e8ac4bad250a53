package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	inClear = "[tunnel]\nencryption = \"off\"\n"
	marker  = "what nobody on the way may read."
)

// showsPayload sends the marker over TCP, and reports whether the sender's link shows any of it.
func showsPayload(t *testing.T, from, to *lab.Host, at netip.Addr) bool {
	t.Helper()
	tap, payload := sniff(t, from, "eth0"), bytes.Repeat([]byte(marker), 1<<15)
	client, server := connect(t, from, to, at)
	go func() { _, _ = client.Write(payload) }() // the reader notices
	got := make([]byte, len(payload))
	if _, err := io.ReadFull(server, got); err != nil || !bytes.Equal(got, payload) {
		t.Fatalf("the payload did not arrive: %v", err)
	}
	captured := slices.Concat(tap.frames()...)
	if len(captured) < len(payload) {
		t.Fatalf("only %d bytes were captured", len(captured))
	}
	return bytes.Contains(captured, []byte(marker[:8]))
}

func wantEncrypted(t *testing.T, from, to *lab.Host, at netip.Addr) {
	t.Helper()
	if showsPayload(t, from, to, at) {
		t.Errorf("what %s sends to %v can be read on its link", from.Name, at)
	}
}

func TestACaptureOfATransferHoldsNoneOfItsPayload(t *testing.T) {
	for settings, want := range map[string]xtr.Cipher{
		"[tunnel]\ncipher = \"aes-gcm\"\n": xtr.CipherAESGCM, "[tunnel]\ncipher = \"chacha20-poly1305\"\n": xtr.CipherChaCha20Poly1305,
	} {
		w := newNetwork(t)
		a, b := w.startPair(w.seeded(1)+"[tunnel]\ncipher = \"aes-gcm\"\n", w.seeded(1)+settings)
		wantEncrypted(t, a.Host, b.Host, eid4(2))
		wantEncrypted(t, b.Host, a.Host, eid6(1))
		if got := must(a.Status(t.Context())).Sessions; len(got) != 1 || got[0].Cipher != want {
			t.Errorf("got %+v, want one session with %s", got, want)
		}
	}
	for settings, want := range map[string]bool{"": false, inClear: true} {
		w := newNetwork(t)
		a, b := w.startPair(w.seeded(1)+settings, w.seeded(1)+settings)
		if got := showsPayload(t, a.Host, b.Host, eid4(2)); got != want {
			t.Errorf("with %q the payload shows: %v", settings, got)
		}
	}
}

// A counter is numbered datagrams, each sent once the one before has arrived.
type counter struct {
	t        *testing.T
	from, to *net.UDPConn
	sent     int
}

func newCounter(t *testing.T, from, to *lab.Host, source, at netip.Addr) *counter {
	return &counter{t: t, from: listenUDP(t, from, source, 0), to: listenUDP(t, to, at, 0)}
}

// until sends bursts until done says so, and fails if a datagram is lost.
func (s *counter) until(done func() bool) {
	s.t.Helper()
	const burst = 50
	for buffer := make([]byte, 100); !done(); {
		for i := range burst {
			must(s.from.WriteTo(fmt.Append(nil, s.sent+i), s.to.LocalAddr()))
		}
		for range burst {
			n, err := s.to.Read(buffer)
			if err != nil || string(buffer[:n]) != fmt.Sprint(s.sent) {
				s.t.Fatalf("got %q, %v, in place of datagram %d", buffer[:n], err, s.sent)
			}
			s.sent++
		}
		time.Sleep(time.Millisecond)
	}
}

func (s *counter) during(d time.Duration) {
	s.t.Helper()
	end := time.Now().Add(d)
	s.until(func() bool { return time.Now().After(end) })
}

// sessionsIn adds the index of each sealed packet to a set.
func sessionsIn(seen map[string]bool, tap sniffer, from netip.Addr) int {
	for _, d := range tap.datagrams(wire.DataPort) {
		if header, _ := wire.DecodeDataHeader(d.payload); header.KeyID != 0 && d.from.Addr() == from {
			seen[string(d.payload[wire.DataHeaderSize:][:4])] = true
		}
	}
	return len(seen)
}

func TestRekeyingByTimeAndByVolumeLosesNoPacket(t *testing.T) {
	for _, limit := range []string{`rekey-interval = "1s"`, "rekey-packets = 1000"} {
		w := newNetwork(t)
		settings := w.seeded(1) + "[tunnel]\n" + limit
		a, b := w.startPair(settings, settings)
		tap, seen := sniff(t, a.Host, "eth0"), map[string]bool{}
		newCounter(t, a.Host, b.Host, eid4(1), eid4(2)).until(func() bool { return sessionsIn(seen, tap, rloc4(1)) >= 4 })
	}
}

// reload gives a running node new settings, and waits for it to take them.
func (n node) reload(change func(string) string) {
	n.t.Helper()
	before := strings.Count(n.Output(), "reloaded")
	check(n.t, os.WriteFile(n.File, []byte(change(string(must(os.ReadFile(n.File))))), 0o600))
	check(n.t, n.Signal(syscall.SIGHUP))
	n.await("reload", func(xtr.Status) bool { return strings.Count(n.Output(), "reloaded") > before })
}

func TestANetworkChangesItsKeyWithNoLostPacket(t *testing.T) {
	const oldKey, newKey = "key = \"a long shared secret\"\n", "key = \"the secret that follows it\"\nkey-id = 1\n"
	w := newNetwork(t)
	nodes := w.startPush(3, w.seeded(1))
	there, back := newCounter(t, w.host(1), w.host(2), eid4(1), eid4(2)), newCounter(t, w.host(2), w.host(1), eid4(2), eid4(1))
	const accepted = "[[accepted-key]]\n"
	for _, step := range []*strings.Replacer{
		strings.NewReplacer("[push]", accepted+newKey+"[push]"),
		strings.NewReplacer(oldKey, newKey, newKey, oldKey),
		strings.NewReplacer(accepted+oldKey, ""),
	} {
		for n := 1; n <= 2; n++ {
			there.during(100 * time.Millisecond)
			nodes[n].reload(step.Replace)
			there.during(100 * time.Millisecond)
			back.during(100 * time.Millisecond)
		}
	}
	// Node 3 was left with the old key.
	must(listenUDP(t, w.host(3), eid4(3), 0).WriteToUDPAddrPort(nil, netip.AddrPortFrom(eid4(1), 9)))
	nodes[1].awaitProblem("wrong-key", rloc4(3).String())
	if sessions := must(nodes[1].Status(t.Context())).Sessions; len(sessions) != 1 {
		t.Errorf("got the sessions %+v", sessions)
	}
}

func TestTheFirstPingAfterARestartOfEitherNodeArrives(t *testing.T) {
	w := newNetwork(t)
	a, b := w.startPair(w.seeded(1), w.seeded(1))
	a.ping(eid4(2))
	b.Kill()
	b.up()
	b.awaitRegistered()
	a.ping(eid4(2))
	check(t, a.Stop())
	a.up()
	a.ping(eid4(2))
}

func TestCleartextIsRefusedUnlessTheConfigurationAllowsIt(t *testing.T) {
	t.Parallel()
	w := newNetwork(t)
	strict, plain := w.startPair(w.seeded(1), w.seeded(1)+inClear)
	tolerant := w.start(3, w.seeded(1)+fmt.Sprintf("[tunnel]\ncleartext = %q", rloc4(2)))
	tolerant.awaitRegistered()
	plain.ping(eid4(3))
	wantEncrypted(t, tolerant.Host, strict.Host, eid4(1))

	inside := sniffTunnel(t, strict.Host, "lisp0")
	must(listenUDP(t, plain.Host, eid4(2), 0).WriteToUDPAddrPort(nil, netip.AddrPortFrom(eid4(1), 9)))
	strict.awaitProblem("cleartext-data", rloc4(2).String())
	if got := inside.datagrams(9); len(got) > 0 {
		t.Errorf("delivered: %v", got)
	}
	outside := sniff(t, strict.Host, "eth0")
	listenUDP(t, plain.Host, eid4(2), 9) // or its host would quote the packet back, in clear
	must(listenUDP(t, strict.Host, eid4(1), 0).WriteToUDPAddrPort([]byte(marker), netip.AddrPortFrom(eid4(2), 9)))
	strict.await("get keys", func(s xtr.Status) bool { return len(s.Sessions) == 2 })
	plain.Kill()
	silent := w.start(4, w.seeded(1))
	strict.awaitMapped(eid4(4))
	silent.Kill()
	must(listenUDP(t, strict.Host, eid4(1), 0).WriteToUDPAddrPort([]byte(marker), netip.AddrPortFrom(eid4(4), 9)))
	strict.awaitProblem("no-key", rloc4(4).String())
	if bytes.Contains(slices.Concat(outside.frames()...), []byte(marker)) {
		t.Error("it fell back on cleartext")
	}
}

func TestASitesTrafficPassesThroughItsMemberUnlessBothEndsConfigureIt(t *testing.T) {
	for _, legacy := range []bool{true, false} {
		w := newNetwork(t)
		site := fmt.Sprintf("[[site]]\nname = \"branch\"\nkey = \"its own secret\"\neids = %q\nlegacy = %v\n", eid4(9), legacy)
		member, other := w.startPair(w.seeded(1)+site, w.seeded(1))
		both := w.start(3, w.seeded(1)+site)
		settings := fmt.Sprintf("key = \"\"\neids = %q\n[provider]\nmap-servers = %q\nkey = \"its own secret\"\n", eid4(9), rloc4(1))
		if legacy {
			settings += inClear
		}
		branch := w.start(9, settings)
		branch.awaitRegistered()
		for _, each := range []node{other, both} {
			each.await("learn of the site", func(s xtr.Status) bool { return strings.Contains(held(s.Mappings), eid4(9).String()) })
		}

		tap := sniff(t, other.Host, "eth0")
		branch.ping(eid4(1), eid4(2), eid4(3))
		wantEncrypted(t, other.Host, branch.Host, eid4(9))
		for _, d := range tap.datagrams(wire.DataPort) {
			if d.from.Addr() == rloc4(2) && d.to.Addr() == rloc4(9) || d.from.Addr() == rloc4(9) && d.to.Addr() == rloc4(2) {
				t.Fatalf("a packet went from %v to %v", d.from, d.to)
			}
		}
		if got := showsPayload(t, branch.Host, other.Host, eid4(2)); got != legacy {
			t.Errorf("with legacy = %v, the site's payload shows: %v", legacy, got)
		}
		direct := newCounter(t, both.Host, branch.Host, eid4(3), eid4(9))
		member.Kill()
		direct.during(10 * time.Millisecond)
	}
}
