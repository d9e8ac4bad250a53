package mesh

import (
	"net/netip"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestOnlyAnAnswerToItsOwnQuestionCanHideANode(t *testing.T) {
	withNodes(t, func(t *testing.T, a, member, _ *node) {
		for _, c := range []struct {
			asked, answered uint64 // a configured public address is never asked about
			hidden          bool
		}{{0, 0, false}, {7, 8, false}, {7, 7, true}} {
			a.views = []*view{{local: a.addr, nonce: c.asked, asking: c.asked != 0}}
			a.receiveInfo(decent.Arrival{
				Message: &wire.Info{Nonce: c.answered, NAT: &wire.NATTraversal{GlobalETR: wire.IP{Addr: addrOf(66)}, ETRPort: 1}},
				From:    netip.AddrPortFrom(member.addr, wire.ControlPort), Sender: &trust.Sender{Domain: a.config.Domain},
			})
			if a.isHidden() != c.hidden {
				t.Errorf("%+v: got the opposite", c)
			}
		}
	})
}
