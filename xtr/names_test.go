package xtr_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// wantNamed checks both ways, from the name and from the address.
func (n *node) wantNamed(name string, number int) {
	n.w.t.Helper()
	for _, query := range []string{name, host(number)} {
		found, err := n.Find(context.Background(), query)
		if err != nil || found.Name != name || len(found.Addresses) == 0 || found.Addresses[0] != addr(host(number)) {
			n.w.t.Fatalf("%s is %+v, %v", query, found, err)
		}
	}
}

func (n *node) wantNobody(query string) {
	n.w.t.Helper()
	if found, err := n.Find(context.Background(), query); err == nil {
		n.w.t.Fatalf("%s is %+v", query, found)
	}
}

func TestANameFollowsItsNodeThroughARenamingANewAddressAndItsEnd(t *testing.T) {
	eachSystem(t, func(_ *testing.T, _ *world, members map[int]*node) {
		asker := members[4]
		asker.wantNamed("n2", 2)
		asker.wantNobody("laptop")

		members[2].mustChange(func(c *xtr.Config) { c.Name, c.EIDs = "Laptop.lan", []wire.EID{eid(host(20))} })
		time.Sleep(30 * time.Second) // an answer's TTL, since the server that was to publish the change has itself restarted
		asker.wantNamed("laptop", 20)
		asker.wantNobody("n2")
		asker.wantNobody(host(2))

		members[2].stop()
		time.Sleep(time.Second)
		asker.wantNobody("laptop")
	})
}

func TestTwoNodesWithOneNameAreReported(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		first, second := w.start(1, seeded(1)), w.start(2, "name = \"n1\"\n"+seeded(1))
		time.Sleep(time.Second)
		first.wantProblem("same-name", host(2))
		second.wantProblem("same-name", host(1))
	})
}

func TestInACommunityANodeHasTheNameInItsGrantWhateverItCallsItself(t *testing.T) {
	for name, system := range map[string]string{"push": seeded(1), "pull": pullSection} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(_ *testing.T, w *world) {
				w.serve(rloc(1))
				c, nodes := w.community(), map[int]*node{}
				for n := 1; n <= 3; n++ {
					c.invite(c.root, n, false)
					nodes[n] = w.start(n, fmt.Sprintf("name = \"n%d\"\n%s\n%s", min(n, 2), system, c.section(n)))
				}
				time.Sleep(warmUp)
				for _, asker := range nodes {
					asker.wantNamed("n2", 2)
					asker.wantNamed("n3", 3)
				}
			})
		})
	}
}
