package xtr_test

import (
	"strings"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
)

const (
	suffixOnly = "[pull]\nsuffix = \"" + suffix + "\"\n"
	fourWays   = "v=decent1 modulus=4"
)

func (n *node) wantModulus(want int) {
	n.w.t.Helper()
	if got := n.Status().Pull.Modulus; got != want {
		n.w.t.Fatalf("%v has the modulus %d, want %d", n.config.RLOCs, got, want)
	}
}

func TestANodeNeedsOnlyTheSuffix(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		const scheme = "modulus = 7\nhash = \"lispers.net\"\nlookup-lengths = { \"10.77.8.0/22\" = 24 }\n"
		w.publish(w.dns, w.zone(scheme+listing(1, 2, 3)))
		nodes := w.startAll(4, suffixOnly)
		explicit := w.start(5, "eids = [\"10.77.0.5\", \"10.77.8.0/22\"]\n"+suffixOnly+scheme)
		time.Sleep(warmUp)
		explicit.wantFinds(1, 2, 3, 4)
		explicit.wantNoProblem()
		nodes[4].wantAnswer("10.77.9.1", "10.77.9.0/24 -> [192.0.2.5]")
		nodes[4].wantModulus(7)
		nodes[4].wantNoProblem()
	})
}

func TestANodeThatDisagreesWithTheZoneSaysSoAndGoesByTheZone(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.shard()
		w.dns.SetTexts(suffix, fourWays)
		nodes := w.startAll(4, suffixOnly)
		time.Sleep(warmUp)
		odd := w.start(5, suffixOnly+"modulus = 9\n")
		odd.wantFinds(1, 2, 3, 4)
		nodes[1].wantFinds(5)
		odd.wantProblem("zone-disagrees", `say "modulus=9 hash=rfc9962", but it goes by the zone `+suffix+`, which says "modulus=4`)
		if problems := odd.Status().Problems; len(problems) != 1 {
			t.Errorf("got %v", problems)
		}
		odd.reload("")
		odd.wantNoProblem()
	})
}

func TestANodeWithoutParametersSaysWhyAndJoinsOnceTheZoneHasThem(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1))
		server, client := w.start(1, pullSection), w.start(2, suffixOnly)
		if got := client.ask(host(1)); !strings.Contains(got, "the parameters of "+suffix+" are unknown: it has no TXT record") {
			t.Errorf("got %q", got)
		}
		client.wantProblem("zone-parameters", "no TXT record")
		time.Sleep(time.Second)
		server.wantNoProblem()

		w.dns.SetTexts(suffix, fourWays)
		time.Sleep(decenttest.DNSTTL + time.Second)
		server.wantFinds(2)
		client.wantNoProblem()
	})
}

func TestABrokenOrLostTXTRecordChangesNothing(t *testing.T) {
	for cause, texts := range map[string][]string{"not a number": {"v=decent1 modulus=four"}, "v=decent2": {"v=decent2 modulus=9"}, "no TXT record": nil} {
		simulate(t, func(_ *testing.T, w *world) {
			w.shard()
			w.dns.SetTexts(suffix, fourWays)
			nodes := w.startAll(5, suffixOnly)
			time.Sleep(time.Second)
			w.dns.SetTexts(suffix, texts...)
			time.Sleep(time.Hour)
			nodes[5].wantFinds(1, 2, 3, 4)
			nodes[5].wantProblem("zone-parameters", cause)
		})
	}
}

func TestANodeReturnsToItsOwnSettingsWhenTheZoneDropsTheRecord(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.shard()
		w.dns.SetTexts(suffix, "v=decent1 modulus=2")
		n := w.startAll(4, pullSection)[1]
		time.Sleep(time.Second)
		n.wantModulus(2)
		w.dns.SetTexts(suffix)
		time.Sleep(decenttest.DNSTTL)
		n.wantModulus(4)
		n.wantNoProblem()
	})
}

func TestANodeThatStartsWhileDNSIsDownUsesWhatItSaved(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.shard()
		w.dns.SetTexts(suffix, fourWays)
		nodes := w.startAll(5, suffixOnly)
		time.Sleep(time.Second)
		w.dns.SetDown(true)
		for _, n := range nodes {
			n.stop()
		}
		for _, n := range nodes {
			n.restart()
		}
		time.Sleep(warmUp)
		nodes[5].wantFinds(1, 2, 3, 4)
		nodes[1].wantFinds(5)
		nodes[5].wantAnswer(host(99), "10.77.0.99/32 natively-forward 1")
		nodes[5].wantProblem("dns-failing", "the server is down")
	})
}

func TestWhatWasSavedIsNotUsedForAnotherZoneOrOnceDNSSECIsOn(t *testing.T) {
	for _, change := range []func(*node){
		func(n *node) { n.config.Pull.Suffix = "example.net" },
		func(n *node) { n.config.Pull.DNSSEC = true },
	} {
		simulate(t, func(_ *testing.T, w *world) {
			w.shard()
			w.dns.SetTexts(suffix, fourWays)
			n := w.start(1, suffixOnly)
			time.Sleep(time.Second)
			n.stop()
			w.dns.SetDown(true)
			change(n)
			n.restart()
			time.Sleep(time.Second)
			n.wantModulus(0)
			n.wantProblem("zone-parameters", "the server is down")
		})
	}
}
