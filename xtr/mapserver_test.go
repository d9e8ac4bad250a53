package xtr_test

import (
	"bytes"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	siteKey = "the branch's secret"
	sites   = `
[[site]]
name = "branch"
key = "the branch's secret"
eids = ["10.9.0.0/16", "[7]10.9.0.0/16", "2001:db8::/32", "233.252.9.9", "'printer'", "02:00:00:00:00:01"]
[[site]]
name = "old"
key = "old"
eids = ["10.8.0.0/16"]
legacy = true
`
)

// standAlone runs a test with node 1 as a Map-Server, and router 9 as its site.
func standAlone(t *testing.T, test func(t *testing.T, server *node, branch *router)) {
	t.Helper()
	simulate(t, func(t *testing.T, w *world) {
		test(t, w.start(1, answersAll+"eids = []\n"+sites), w.router(9, siteKey))
	})
}

func TestAMapNotifyCopiesTheRegisterAndAProxyReplyClaimsNoAuthority(t *testing.T) {
	standAlone(t, func(t *testing.T, _ *node, branch *router) {
		rec := record("10.9.1.0/24", addr("2001:db8::9"), rloc(19), rloc(9))
		if notify := branch.wantNotify(branch.proxyRegister(rec)); !reflect.DeepEqual(notify.Records, []wire.Record{rec}) {
			t.Errorf("the Map-Notify has %+v", notify.Records)
		}
		branch.wantReply("10.9.1.7", "10.9.1.0/24 -> [192.0.2.9 192.0.2.19 2001:db8::9] 10")
		reply := branch.exchange(branch.query("10.9.1.7")).(*wire.MapReply)
		if got := reply.Records[0]; reply.Nonce != branch.nonce || got.Authoritative || got.Locators[0].Local || !got.Locators[0].Reachable {
			t.Errorf("got %+v", reply)
		}
	})
}

func TestEveryKindOfEIDRegistersAndInstancesStayApart(t *testing.T) {
	standAlone(t, func(_ *testing.T, _ *node, branch *router) {
		branch.register("[7]10.9.1.0/24", "233.252.9.9", "'printer'", "02:00:00:00:00:01")
		branch.wantReply("[7]10.9.1.1", "[7]10.9.1.0/24 -> [192.0.2.9] 10")
		branch.wantReply("10.9.1.1", "10.9.0.0/16 natively-forward 1")
		branch.wantReply("(2.2.2.2,233.252.9.9)", "(*,233.252.9.9/32) -> [192.0.2.9] 10")
		branch.wantReply("'printer.colour'", "'printer' -> [192.0.2.9] 10")
		branch.wantReply("02:00:00:00:00:01", "0200-0000-0001/48 -> [192.0.2.9] 10")
	})
}

func TestASiteRegistersOnlyItsOwnPrefixesWithItsOwnKey(t *testing.T) {
	standAlone(t, func(t *testing.T, server *node, branch *router) {
		for _, foreign := range []string{"10.8.0.0/24", "10.0.0.0/8", "10.77.0.1", "[8]10.9.0.0/16", "'router'"} {
			branch.wantSilence(branch.proxyRegister(record(foreign, rloc(9))))
		}
		notify := branch.wantNotify(branch.proxyRegister(record("10.8.0.0/24", rloc(9)), record("10.9.0.0/24", rloc(9))))
		if got := describe(notify); got != "notify; 10.9.0.0/24 -> [192.0.2.9] 10" {
			t.Errorf("got %s", got)
		}
		impostor := server.w.router(66, "a guess")
		impostor.wantSilence(impostor.proxyRegister(record("10.9.0.0/24", rloc(66))))
		server.wantHeld("10.9.0.0/24 -> [192.0.2.9]")
		server.wantDrops("eid-not-allowed", 6)
		server.wantDrops("bad-authentication", 1)
		server.wantProblem("eid-not-allowed", "192.0.2.9")
		server.wantProblem("wrong-key", "192.0.2.66")
	})
}

func TestOnlyALegacySiteMayUseSHA1OrRepeatNoncesAndNoneMayGoWithoutAMAC(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, branch *router) {
		for _, branch.scheme = range []trust.Scheme{trust.Standard, trust.SHA256, trust.SHA256Truncated} {
			branch.register("10.9.0.0/24")
		}
		branch.scheme = trust.SHA1
		branch.wantSilence(branch.proxyRegister(record("10.9.1.0/24", rloc(9))))

		old := server.w.router(8, "old")
		old.scheme, old.sender = trust.SHA1, nil
		old.register("10.8.0.0/24")
		old.nonce = 0
		old.wantNotify(old.proxyRegister(record("10.8.0.0/24", rloc(18))))
		old.wantSilence(old.must((&wire.MapRegister{WantNotify: true, Records: []wire.Record{record("10.8.1.0/24", rloc(8))}}).AppendBinary(nil)))
		server.wantHeld("10.8.0.0/24 -> [192.0.2.18]; 10.9.0.0/24 -> [192.0.2.9]")
	})
}

func TestALateOrRepeatedRegisterIsAcknowledgedAndChangesNothing(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, branch *router) {
		first, second := branch.proxyRegister(record("10.9.0.0/24", rloc(9))), branch.proxyRegister(record("10.9.0.0/24", rloc(19)))
		for _, message := range [][]byte{second, first, first, second} {
			branch.wantNotify(message)
			server.wantHeld("10.9.0.0/24 -> [192.0.2.19]")
		}
		delayed := branch.proxyRegister(record("10.9.0.0/24", rloc(29)))
		branch.wantNotify(branch.proxyRegister(withdrawn(record("10.9.0.0/24"))))
		branch.wantNotify(second)
		branch.wantSilence(delayed)
		server.wantHeld("")

		server.crash()
		server.restart()
		branch.wantSilence(second)
		branch.register("10.9.0.0/24")
	})
}

func TestNegativeRepliesHaveTheWidestPrefixAndTheTTLOfTheirKind(t *testing.T) { // RFC 9301 §8.3, §8.4
	standAlone(t, func(_ *testing.T, _ *node, branch *router) {
		branch.register("10.9.1.0/24")
		for query, want := range map[string]string{
			"10.9.200.1":  "10.9.128.0/17 natively-forward 1",
			"10.8.0.1":    "10.8.0.0/16 natively-forward 1",
			"10.77.3.4":   "10.77.0.0/16 natively-forward 1",
			"10.200.0.1":  "10.128.0.0/9 natively-forward 15",
			"203.0.113.1": "128.0.0.0/1 natively-forward 15",
			"fd00::1":     "8000::/1 natively-forward 15",
			"[9]10.9.1.1": "[9]0.0.0.0/0 natively-forward 15",
		} {
			branch.wantReply(query, want)
		}
	})
}

func TestAReplyFillsOutAPrefixWithAllThatIsInsideIt(t *testing.T) { // RFC 9301 §5.5
	standAlone(t, func(_ *testing.T, _ *node, branch *router) {
		branch.register("2001:db8::/32", "2001:db8:1::/48", "2001:db8:1:1::/64")
		brief := record("2001:db8:1:2::/64", rloc(19))
		brief.TTL = 4
		branch.wantNotify(branch.proxyRegister(brief))
		branch.wantReply("2001:db8:1:1::1", "2001:db8:1:1::/64 -> [192.0.2.9] 10")
		branch.wantReply("2001:db8:1:5::5", "2001:db8:1::/48 -> [192.0.2.9] 4; 2001:db8:1:1::/64 -> [192.0.2.9] 4; 2001:db8:1:2::/64 -> [192.0.2.19] 4")

		for i := range 100 { // too many for one packet
			branch.register(fmt.Sprintf("2001:db8:1:%x::/64", 0x100+i))
		}
		branch.wantReply("2001:db8:1:8000::1", "2001:db8:1:8000::/49 -> [192.0.2.9] 10")
	})
}

func TestARequestGoesUnchangedToAnETRThatAnswersForItself(t *testing.T) { // RFC 9301 §8.3
	standAlone(t, func(t *testing.T, server *node, branch *router) {
		branch.wantNotify(branch.seal(wire.MapRegister{Records: []wire.Record{record("10.9.0.0/24", rloc(9))}}))
		itr := server.w.router(8, "old")
		request := itr.query("10.9.0.5")
		itr.wantSilence(request)
		if forwarded := <-branch.inbox; !bytes.Equal(forwarded, request) {
			t.Errorf("the ETR got %x, and not %x", forwarded, request)
		}
	})
}

func TestServersThatNameEachOtherAsETRsDoNotLoop(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, branch *router) {
		other := server.w.start(2, "eids = []\n"+sites)
		branch.wantNotify(branch.seal(wire.MapRegister{Records: []wire.Record{record("10.9.0.0/24", rloc(2))}}))
		branch.server = controlPort(2)
		branch.wantNotify(branch.seal(wire.MapRegister{Records: []wire.Record{record("10.9.0.0/24", rloc(1))}}))
		branch.wantSilence(branch.query("10.9.0.5"))
		other.wantDrops("forwarding-loop", 1)
	})
}

func TestMergedRegistrationsOfTwoRoutersAddUpAndExpireApart(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, first *router) {
		for _, r := range []*router{first, server.w.router(19, siteKey)} {
			r.wantNotify(r.seal(wire.MapRegister{ProxyReply: true, Merge: true, Records: []wire.Record{record("10.9.0.0/24", r.addr.Addr())}}))
			time.Sleep(time.Minute)
		}
		first.wantReply("10.9.0.1", "10.9.0.0/24 -> [192.0.2.9 192.0.2.19] 10")
		time.Sleep(time.Minute)
		first.wantReply("10.9.0.1", "10.9.0.0/24 -> [192.0.2.19] 10")
	})
}

func TestARegistrationLastsThreeMinutesOrWithTheTBitItsTTL(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, branch *router) {
		branch.register("10.9.0.0/24")
		branch.wantNotify(branch.seal(wire.MapRegister{ProxyReply: true, UseTTL: true, Records: []wire.Record{record("10.9.1.0/24", rloc(9))}}))
		time.Sleep(3*time.Minute - time.Second)
		server.wantHeld("10.9.0.0/24 -> [192.0.2.9]; 10.9.1.0/24 -> [192.0.2.9]")
		time.Sleep(2 * time.Second)
		server.wantHeld("10.9.1.0/24 -> [192.0.2.9]")
		time.Sleep(7 * time.Minute)
		server.wantHeld("")
	})
}

func TestARequestWithSeveralRecordsGetsOneReply(t *testing.T) { // RFC 9301 §5.2
	standAlone(t, func(t *testing.T, _ *node, branch *router) {
		branch.register("10.9.0.0/24")
		reply := branch.exchange(branch.request(wire.MapRequest{Queries: []wire.Query{{EID: eid("10.9.0.1")}, {EID: eid("10.8.0.1")}}}))
		if got := describe(reply); got != "10.9.0.0/24 -> [192.0.2.9] 10; 10.8.0.0/16 natively-forward 1" {
			t.Errorf("got %s", got)
		}
	})
}

func TestAnETRAnswersAProbeButAMapResolverDoesNot(t *testing.T) { // RFC 9301 §5.2, §7.1
	simulate(t, func(t *testing.T, w *world) {
		w.start(1, answersAll)
		itr := w.router(9, siteKey)
		probe := wire.MapRequest{Probe: true, Nonce: 5, ITRRLOCs: []wire.Address{wire.IP{Addr: rloc(9)}}, Queries: []wire.Query{{EID: eid(host(1))}}}
		reply, _ := itr.exchange(itr.must(probe.AppendBinary(nil))).(*wire.MapReply)
		if reply == nil || !reply.Probe || reply.Nonce != 5 || !reply.Records[0].Authoritative || !reply.Records[0].Locators[0].Probed {
			t.Errorf("got %+v", reply)
		}
		itr.wantSilence(itr.request(probe))
	})
}

func TestLookupsFromAndLookupRateLimitWhoIsAnswered(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		server := w.start(1, "lookups-from = [\"192.0.2.64/26\"]\nlookup-rate = 5\n"+sites)
		branch, listed := w.router(9, siteKey), w.router(70, "none")
		branch.wantReply(host(1), "silence")
		server.wantDrops("lookup-not-allowed", 1)
		branch.register("10.9.0.0/24")
		branch.wantReply(host(1), "10.77.0.1/32 -> [192.0.2.1] 3")

		for range 20 {
			listed.send(listed.query(host(1)))
		}
		if time.Sleep(time.Second); len(listed.inbox) != 5 {
			t.Errorf("%d of 20 were answered", len(listed.inbox))
		}
		server.wantDrops("lookup-rate", 15)
	})
}

func TestMalformedMessagesAreDroppedAndCountedByReason(t *testing.T) {
	standAlone(t, func(_ *testing.T, server *node, r *router) {
		register := r.proxyRegister(record("10.9.0.0/24", rloc(9)))
		with := func(message []byte, offset int, value byte) []byte {
			changed := bytes.Clone(message)
			changed[offset] = value
			return changed
		}
		const maskLength, eidFamily = 37, 43
		for reason, message := range map[decent.Reason][]byte{
			"truncated":              register[:40],
			"unknown-address-family": with(register, eidFamily, 99),
			"bad-mask-length":        with(register, maskLength, 33),
			"unknown-message-type":   with(register, 0, 0xe0),
			"bad-checksum":           with(r.query("10.9.0.1"), 36, 0xff),
			"malformed":              with(r.query("10.9.0.1"), 4, 0x55),
			"late-or-unasked-answer": r.must((&wire.MapReply{}).AppendBinary(nil)),
			"unexpected-message":     r.request(wire.MapRequest{Probe: true}),
			"no-usable-itr-rloc":     r.request(wire.MapRequest{ITRRLOCs: []wire.Address{nil}, Queries: []wire.Query{{EID: eid("10.9.0.1")}}}),
		} {
			r.wantSilence(message)
			server.wantDrops(reason, 1)
		}
		server.wantHeld("")
	})
}
