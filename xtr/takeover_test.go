package xtr_test

import (
	"testing"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

func TestAnAddressThatWasBrieflyTakenOverGoesBackOnlyToALivingOwner(t *testing.T) {
	const owner, taker = 4, 5
	for _, c := range []struct {
		name               string
		inCommunity, alive bool
	}{{"fleet", false, true}, {"community", true, true}, {"dead owner", false, false}} {
		t.Run(c.name, func(t *testing.T) {
			pushAndPull(t, func(t *testing.T, w *world, settings string) {
				members := w.community()
				members.invite(members.root, taker, false, eid(host(owner)))
				nodes := w.startEach(taker, func(n int) string {
					if c.inCommunity {
						return settings + members.section(n)
					}
					return settings
				})
				time.Sleep(warmUp)
				if !c.alive {
					nodes[owner].crash()
				}
				claim := registration(host(owner), rloc(taker))
				nodes[taker].System().Register(claim)
				time.Sleep(time.Second)
				nodes[1].wantAnswer(host(owner), "10.77.0.4/32 -> [192.0.2.5]")
				nodes[taker].System().Register(decent.Withdrawal(claim))
				time.Sleep(time.Second)
				for _, n := range []int{1, 2, 3, taker} {
					if c.alive {
						nodes[n].wantFinds(owner)
					} else if nodes[n].finds(owner) {
						t.Errorf("node %d finds the dead owner again", n)
					}
				}
				if c.alive {
					nodes[owner].wantNoProblem()
				}
			})
		})
	}
}
