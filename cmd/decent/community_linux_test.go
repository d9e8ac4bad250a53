package main

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// A member is a node that "decent up" has configured by itself.
type member struct {
	node
	eid, crypto netip.Addr
}

// setUp runs "decent up" with these arguments on host n, which has no configuration.
func (w *network) setUp(n int, input string, args ...string) member {
	w.t.Helper()
	m := member{node: w.configure(n, "")}
	check(w.t, os.Remove(m.File))
	up := m.Command(append([]string{"up", "--state-dir", m.StateDir}, args...)...)
	up.Stdin = strings.NewReader(input)
	m.Process = must(m.Start(up))
	m.await("start", func(s xtr.Status) bool {
		m.eid, m.crypto = s.EIDs[0].Prefix().Addr(), s.EIDs[len(s.EIDs)-1].Prefix().Addr()
		return true
	})
	return m
}

// invite returns what "decent invite" prints on standard output.
func (m member) invite(args ...string) string {
	m.t.Helper()
	var output []byte
	check(m.t, m.Do(func() (err error) {
		output, err = m.Command(append([]string{"invite"}, args...)...).Output()
		return err
	}))
	return string(output)
}

func (w *network) startCommunity(count int) map[int]member {
	w.t.Helper()
	members := map[int]member{1: w.setUp(1, "", "--new", "--name", "n1")}
	for n := 2; n <= count; n++ {
		members[n] = w.setUp(n, "", "--join", members[1].invite(fmt.Sprint("n", n)))
	}
	for _, each := range members {
		each.await("meet all", func(s xtr.Status) bool { return s.MappingCount == 4*count+1 })
	}
	return members
}

func (n node) wantFailure(naming string, args ...string) {
	n.t.Helper()
	if output, code := n.decent(args...); code != 1 || !strings.Contains(output, naming) {
		n.t.Errorf("decent %s: exit %d, and no %q in:\n%s", args[0], code, naming, output)
	}
}

func TestThreeCommandsMakeAnEncryptedNetwork(t *testing.T) {
	w := newNetwork(t)
	check(t, w.host(1).AddRoute(prefix("10.0.0.0/8"), rloc4(254)))
	first := w.setUp(1, "", "--new")
	first.await("say what to do next", func(xtr.Status) bool { return strings.Contains(first.Output(), "decent invite NAME") })
	if !first.eid.IsPrivate() || prefix("10.0.0.0/8").Contains(first.eid) {
		t.Errorf("it took %v", first.eid)
	}
	token := first.invite("Laptop")
	if !regexp.MustCompile(`^[a-z0-9]+\n$`).MatchString(token) {
		t.Fatalf("standard output has more than the token: %q", token)
	}
	mail := "Here you are:\r\n> " + regexp.MustCompile(`.{60}`).ReplaceAllString(token, "$0=\r\n> ") + "\r\nSee you!"
	second := w.setUp(2, mail, "--join", "-")
	second.ping(first.eid, first.crypto)
	wantEncrypted(t, first.Host, second.Host, second.eid)

	// The admin is gone when the third joins, and later a plain "decent up" is enough.
	token = first.invite("third", "--admin")
	first.Kill()
	third := w.setUp(3, "", append([]string{"--name", "Third One", "--join"}, token[:100], token[100:])...)
	check(t, second.Stop())
	second.up()
	third.await("meet the second", func(s xtr.Status) bool { return s.Name == "Third One" && len(s.Push.Members) >= 2 })
	fourth := w.setUp(4, "", "--join", third.invite("fourth"))
	fourth.await("meet the second", func(s xtr.Status) bool { return strings.Contains(held(s.Mappings), "'laptop'") })
	fourth.ping(second.eid, third.crypto)

	second.wantFailure("not an admin", "invite", "x")
	third.wantFailure("has a node named laptop", "invite", "laptop")
	third.wantFailure("cannot name a node", "invite", "my laptop")
	third.wantFailure("outside the overlay", "invite", "x", "--eid", "192.168.1.0/24")
	third.wantFailure("no node named", "revoke", "nobody")
	first.wantFailure("exists", "up", "--new")
	first.wantFailure("not from this token", "up", "--join", token)
	first.wantFailure("cut short", "up", "--join", token[:len(token)/2])
	missing := w.configure(5, "")
	check(t, os.Remove(missing.File))
	missing.wantFailure("does not exist", "up")
}

func TestUpWithNoConfigurationAtAllMakesANetwork(t *testing.T) {
	w := newNetwork(t)
	n := w.configure(1, "")
	// In a mount namespace of its own, /etc is empty.
	up := exec.Command(need.Program(t, "unshare"), "--mount", "sh", "-c", `mount -t tmpfs none /etc && exec decent up --state-dir "$0"`, n.StateDir)
	n.Process = must(n.Start(up))
	n.await("be an admin", func(s xtr.Status) bool {
		return s.Community.Admin && strings.Contains(n.Output(), "/etc/decent/decent.toml")
	})
}

func TestTsharkFindsNothingMalformedInACommunity(t *testing.T) {
	need.Program(t, "tshark")
	w := newNetwork(t)
	tap := sniff(t, w.host(1), "eth0")
	members := w.startCommunity(3)
	members[2].ping(members[1].eid)
	members[1].decent("revoke", "n3")
	members[2].await("learn of it", func(s xtr.Status) bool { return len(s.Community.Revoked) == 1 })
	frames := dissect(t, tap.save(), "lisp.type", "_ws.malformed")
	if i := slices.IndexFunc(frames, func(frame map[string]string) bool { return frame["_ws.malformed"] != "" }); i >= 0 || len(frames) < 20 {
		t.Errorf("of %d frames, number %d is malformed", len(frames), i+1)
	}
}

func TestSecretsAreInPrivateFilesAndNowhereElse(t *testing.T) {
	members := newNetwork(t).startCommunity(2)
	members[2].ping(members[1].eid)
	for _, m := range members {
		outputs := []string{m.Output()}
		if arguments := must(m.Arguments()); strings.Contains(arguments, "decent1") || !strings.Contains(arguments, " up ") {
			t.Errorf("the process list shows %q", arguments)
		}
		for _, args := range [][]string{{"status"}, {"status", "--json"}, {"check"}, {"lookup", "--json", "'n1'"}} {
			output, _ := m.decent(args...)
			outputs = append(outputs, output)
		}
		shown := strings.Join(outputs, "")
		config := must(xtr.LoadConfig(m.File))
		admin, _ := config.Community.Admin()
		for _, secret := range []string{config.Key.Reveal(), config.Community.NodeKey.Reveal(), admin.Key.Reveal()} {
			if strings.Contains(shown, secret) {
				t.Errorf("a secret is in:\n%s", shown)
			}
		}
		for _, file := range must(filepath.Glob(filepath.Join(m.StateDir, "*"))) {
			if mode := must(os.Stat(file)).Mode().Perm(); mode != 0o600 {
				t.Errorf("%s has the mode %o", file, mode)
			}
		}
		check(t, os.Chmod(m.File, 0o644))
		if output, _ := m.decent("check"); !strings.Contains(output, "chmod 600") {
			t.Errorf("check does not warn:\n%s", output)
		}
	}
}

func TestAMemberCannotRegisterOrSendFromAnothersAddress(t *testing.T) {
	w := newNetwork(t)
	members := w.startCommunity(3)
	target, victim, poser := members[1], members[2], members[3]
	check(t, poser.Stop())
	check(t, os.WriteFile(poser.File, bytes.Replace(must(os.ReadFile(poser.File)), []byte("eids = ["), fmt.Appendf(nil, "eids = [%q, ", victim.eid), 1), 0o600))
	poser.up()
	target.awaitProblem("eid-not-granted", `"n3"`)
	target.awaitDrop("eid-not-granted")

	inside, at := sniffTunnel(t, target.Host, "lisp0"), netip.AddrPortFrom(target.eid, 9)
	for _, source := range []netip.Addr{victim.eid, victim.eid, poser.eid} {
		must(listenUDP(t, poser.Host, source, 0).WriteToUDPAddrPort(nil, at))
	}
	target.awaitProblem("spoofed-source", `"n3"`)
	var got []datagram
	target.await("count both, and deliver the third", func(s xtr.Status) bool {
		got = append(got, inside.datagrams(9)...)
		return s.Drops["spoofed-source"] == 2 && len(got) > 0
	})
	if len(got) != 1 || got[0].from.Addr() != poser.eid {
		t.Errorf("delivered: %+v", got)
	}
	transfer(t, target.Host, victim.Host, victim.eid, 1e5)
}

func TestInAFleetTooAPacketsSourceMustBeItsSenders(t *testing.T) {
	w := newNetwork(t)
	nodes := w.startPush(3, w.seeded(1))
	run(t, w.host(3), "ip", "address", "add", eid4(2).String(), "dev", "lisp0")
	inside := sniffTunnel(t, w.host(1), "lisp0")
	must(listenUDP(t, w.host(3), eid4(2), 0).WriteToUDPAddrPort(nil, netip.AddrPortFrom(eid4(1), 9)))
	if nodes[1].awaitProblem("spoofed-source", rloc4(3).String()); len(inside.datagrams(9)) > 0 {
		t.Error("it was delivered")
	}
}

func TestARevokedNodesLiveTrafficStopsWithin5Seconds(t *testing.T) {
	w := newNetwork(t)
	members := w.startCommunity(4)
	admin, peer, offline, revoked := members[1], members[2], members[3], members[4]
	for _, each := range []member{admin, peer, offline} {
		revoked.ping(each.eid)
	}
	offline.Kill()
	// A node that is being thrown out need not be told, or take notice.
	firewall(t, revoked.Host, "input", "udp dport 4342 drop")
	cutOff := func(other member) bool {
		_, in := revoked.Ping(other.eid, 100*time.Millisecond)
		_, out := other.Ping(revoked.eid, 100*time.Millisecond)
		return in != nil && out != nil
	}
	start := time.Now()
	if output, code := admin.decent("revoke", "n4"); code != 0 {
		t.Fatal(output)
	}
	peer.awaitWithin(5*time.Second, "end its keys", func(s xtr.Status) bool { return len(s.Sessions) == 0 })
	t.Logf("its keys were gone after %v", time.Since(start))
	inside := sniffTunnel(t, peer.Host, "lisp0")
	if !cutOff(admin) || !cutOff(peer) || slices.ContainsFunc(inside.frames(), func(frame []byte) bool {
		return frame[12] == 8 && frame[14+9] == 1 && frame[14+20] == 8 && bytes.Equal(frame[26:30], revoked.eid.AsSlice())
	}) {
		t.Error("its traffic still passes")
	}
	admin.Kill()
	offline.up()
	offline.awaitWithin(5*time.Second, "learn of it", func(s xtr.Status) bool { return len(s.Community.Revoked) == 1 })
	if output, _ := admin.decent("revoke", "n4"); !cutOff(offline) || !strings.Contains(output, "already") {
		t.Errorf("its traffic passes, or a second revoke says: %s", output)
	}
	offline.awaitMapped(peer.eid) // the revocation comes with the first message, and the mappings after a challenge
	offline.ping(peer.eid)
}

func TestAClonedDiskIsReportedWithin30Seconds(t *testing.T) {
	w := newNetwork(t)
	members := w.startCommunity(2)
	original, clone := members[2], w.configure(3, "")
	check(t, os.WriteFile(clone.File, bytes.ReplaceAll(must(os.ReadFile(original.File)), []byte(original.StateDir), []byte(clone.StateDir)), 0o600))
	run(t, clone.Host, "cp", filepath.Join(original.StateDir, "state.db"), clone.StateDir)
	start := time.Now()
	clone.up()
	members[1].awaitProblem("same-identity", rloc4(3).String())
	original.awaitProblem("same-identity", rloc4(3).String())
	clone.awaitProblem("same-identity", rloc4(2).String())
	t.Logf("all three said so after %v", time.Since(start))
	transfer(t, members[1].Host, original.Host, original.eid, 1e5)
}

func TestReplayingOrAlteringCapturedPacketsDeliversNothing(t *testing.T) {
	w := newNetwork(t)
	tap := sniff(t, w.host(1), "eth0")
	members := w.startCommunity(2)
	target, sender := members[1], members[2]
	receiver, conn := listenUDP(t, target.Host, target.eid, 9), listenUDP(t, sender.Host, sender.eid, 0)
	const sent = 20
	for range sent {
		must(conn.WriteToUDPAddrPort([]byte(marker), netip.AddrPortFrom(target.eid, 9)))
		must(receiver.Read(make([]byte, 100)))
	}
	var captured []datagram
	for _, frame := range tap.frames() {
		if d, ok := parseDatagram(frame); ok && (d.to.Addr() == rloc4(1) || d.to.Addr() == rloc6(1)) {
			captured = append(captured, d)
		}
	}
	// From the right address, of whichever family the flow took.
	replayers := map[netip.Addr]*net.UDPConn{rloc4(1): listenUDP(t, sender.Host, rloc4(2), 0), rloc6(1): listenUDP(t, sender.Host, rloc6(2), 0)}
	replay := func() {
		inside, before := sniffTunnel(t, target.Host, "lisp0"), must(target.Status(t.Context()))
		for _, d := range captured {
			replayer := replayers[d.to.Addr()]
			must(replayer.WriteToUDPAddrPort(d.payload, d.to))
			for i := 0; i < len(d.payload); i += 1 + len(d.payload)/100 {
				altered := bytes.Clone(d.payload)
				altered[i] ^= 1 << (i % 8)
				must(replayer.WriteToUDPAddrPort(altered, d.to))
			}
			time.Sleep(2 * time.Millisecond) // so that no buffer overflows
		}
		var after xtr.Status
		target.await("count each replay", func(s xtr.Status) bool {
			after = s
			return s.Drops["replayed-data"]+s.Drops["unknown-key"] >= sent && s.Drops["replayed"] > 0
		})
		if got := inside.datagrams(9); len(got) > 0 || held(after.Mappings) != held(before.Mappings) || len(after.Sessions) != len(before.Sessions) {
			t.Errorf("delivered %d, and the node went from\n%+v\nto\n%+v", len(got), before, after)
		}
	}
	replay()
	target.Kill()
	target.up()
	target.await("meet the other", func(s xtr.Status) bool { return s.MappingCount == 9 })
	sender.Kill() // or it would make new keys meanwhile, by itself
	replay()
	sender.up()
	sender.awaitMapped(target.eid)
	sender.ping(target.eid)
}
