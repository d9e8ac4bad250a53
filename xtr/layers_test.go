package xtr_test

import (
	"fmt"
	"testing"
	"time"
)

const coreKey = `key = "the secret of the core"` + "\n"

func layer(group, bootstrap string) string {
	return fmt.Sprintf("key = \"the secret of %s\"\n[push]\ngroup = %q\n%s", group, group, bootstrap)
}

// startLayers runs nodes 11 to 13 and 21 to 23 as two layers, and checks that each
// holds all of its own mappings, and none of the other's.
func startLayers(w *world, bootstrap string) map[int]*node {
	nodes := map[int]*node{}
	for first, group := range map[int]string{11: "233.252.2.2", 21: "233.252.3.3"} {
		for n := first; n < first+3; n++ {
			nodes[n] = w.start(n, layer(group, bootstrap))
		}
	}
	time.Sleep(2 * time.Second)
	for n := range 3 {
		nodes[11+n].wantHeld(fullStore("233.252.2.2", 11, 12, 13))
		nodes[21+n].wantHeld(fullStore("233.252.3.3", 21, 22, 23))
	}
	return nodes
}

const layerLists = "(*,233.252.2.2/32) -> [192.0.2.11 192.0.2.12 192.0.2.13]; (*,233.252.3.3/32) -> [192.0.2.21 192.0.2.22 192.0.2.23]"

func TestACoreSeedGroupHoldsOnlyTheMemberListsOfItsLayers(t *testing.T) { // RFC 9962 §4.4, Figure 2
	simulate(t, func(_ *testing.T, w *world) {
		core := w.startAll(3, coreKey+"eids = []\n"+seeded(1))
		nodes := startLayers(w, "bootstrap = \"provider\"\n[provider]\nmap-servers = [\"192.0.2.1\", \"192.0.2.2\"]\n"+coreKey)
		for _, member := range core {
			member.wantHeld("(*,233.252.1.1/32) -> [192.0.2.1 192.0.2.2 192.0.2.3]; " + layerLists)
		}
		nodes[12].stop()
		time.Sleep(time.Second)
		core[3].wantAnswer("233.252.2.2", "(*,233.252.2.2/32) -> [192.0.2.11 192.0.2.13]")
		for _, member := range core {
			member.crash()
		}
		time.Sleep(10 * time.Minute)
		nodes[11].wantHeld(fullStore("233.252.2.2", 11, 13))
	})
}

func TestTheCoreMayBeAPullSystem(t *testing.T) { // RFC 9962 §5.3
	simulate(t, func(t *testing.T, w *world) {
		w.serve(rloc(1), rloc(11)) // one server is in a layer too
		server := w.start(1, coreKey+"eids = []\n"+pullSection)
		nodes := startLayers(w, "bootstrap = \"pull\"\n"+pullSection+coreKey)
		server.wantHeld(layerLists)
		if got := describeMappings(nodes[11].Status().Core.Mappings); got != layerLists {
			t.Errorf("the server that is in a layer holds %s", got)
		}
	})
}

func TestOneProcessServesACoreAndBelongsToALayer(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		both := w.start(1, layer("233.252.2.2", "bootstrap = \"core\"\n[core]\ngroup = \"233.252.1.1\"\n"+coreKey))
		coreOnly := w.start(2, coreKey+"eids = []\n"+seeded(1))
		const throughBoth = "bootstrap = \"provider\"\n[provider]\nmap-servers = \"192.0.2.1\"\n" + coreKey
		w.start(11, layer("233.252.2.2", throughBoth))
		w.start(21, layer("233.252.3.3", throughBoth))
		other := w.start(22, layer("233.252.3.3", throughBoth))
		time.Sleep(10 * time.Minute)
		both.wantHeld(fullStore("233.252.2.2", 1, 11))
		other.wantHeld(fullStore("233.252.3.3", 21, 22))
		const core = "(*,233.252.1.1/32) -> [192.0.2.1 192.0.2.2]; (*,233.252.2.2/32) -> [192.0.2.1 192.0.2.11]; (*,233.252.3.3/32) -> [192.0.2.21 192.0.2.22]"
		coreOnly.wantHeld(core)
		if got := describeMappings(both.Status().Core.Mappings); got != core {
			t.Errorf("its core store has %s", got)
		}
		both.wantNoProblem()
		other.wantNoProblem()
	})
}

func TestASiteOfALayersMemberIsNotTurnedAwayByItsCore(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		w.start(1, "lookups-from = \"198.51.100.0/24\"\n"+layer("233.252.2.2", "bootstrap = \"core\"\n[core]\ngroup = \"233.252.1.1\"\n"+coreKey)+sites)
		branch := w.router(9, siteKey)
		branch.register("10.9.0.0/24")
		branch.wantReply("233.252.2.2", "(*,233.252.2.2/32) -> [192.0.2.1] 3")
	})
}
