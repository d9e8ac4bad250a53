package xtr_test

import (
	"net/netip"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
)

// A fault may strike any member to which it applies. One that ends a mapping tells
// the ledger before it tells a node.
type fault struct {
	weight  int
	applies func(*trial, *member) bool
	strike  func(*trial, *member)
}

func anyTime(*trial, *member) bool          { return true }
func whileRunning(_ *trial, m *member) bool { return m.running() }
func whileStopped(_ *trial, m *member) bool { return !m.running() }
func ifItCanMove(tr *trial, m *member) bool { return !m.isAnchor() || tr.setup.followsDNS }

var faults = []fault{
	{10, whileStopped, (*trial).join},
	{3, whileRunning, (*trial).leave},
	{3, whileRunning, (*trial).crash},
	{3, whileRunning, (*trial).restart},
	{2, whileRunning, (*trial).reload},
	{3, ifItCanMove, (*trial).move},
	{2, anyTime, (*trial).backUp},
	{2, anyTime, (*trial).restore},
	{4, whileRunning, (*trial).toggleSpare},
	{2, whileRunning, (*trial).flapSpare},
	{3, anyTime, (*trial).partition},
	{3, anyTime, (*trial).losePackets},
	{1, anyTime, (*trial).cutDNS},
	{2, anyTime, (*trial).heal},
	{2, ifItCanBeRevoked, (*trial).revoke},
}

func (tr *trial) strike() {
	var likely []fault
	for _, f := range faults {
		likely = append(likely, slices.Repeat([]fault{f}, f.weight)...)
	}
	for {
		if f, m := pick(tr, likely...), pick(tr, tr.members...); f.applies(tr, m) {
			f.strike(tr, m)
			return
		}
	}
}

func (tr *trial) join(m *member) {
	tr.note("node %d starts at %v", m.number, m.rloc)
	tr.ledger.restarted(m.rloc)
	m.node = &node{w: tr.world, config: tr.configOf(m), disk: m.disk}
	m.node.restart() // which takes no time, so nobody has its mapping before the ledger
	m.identity = m.node.Status().XTRID
	m.claims, m.spare = []*claim{tr.ledger.register(host(m.number), m.rloc, m.identity)}, nil
	tr.watch(m)
	tr.noteRevocations(m)
}

func (tr *trial) leave(m *member) {
	tr.note("node %d leaves", m.number)
	if tr.ledger.withdraw(m.claims...); tr.split || tr.lossy {
		tr.ledger.orphan(m.claims...)
	}
	m.node.stop()
	m.node = nil
}

func (tr *trial) crash(m *member) {
	tr.note("node %d crashes", m.number)
	tr.ledger.orphan(m.claims...)
	m.node.crash()
	m.node, m.disk = nil, m.node.disk
}

func (tr *trial) end(m *member) {
	if end := pick(tr, tr.leave, tr.crash); m.running() {
		end(m)
	}
}

func (tr *trial) restart(m *member) {
	tr.end(m)
	tr.join(m)
}

// reload changes a setting that makes the node build its mapping system anew.
func (tr *trial) reload(m *member) {
	tr.note("node %d reloads", m.number)
	tr.ledger.restarted(m.rloc)
	m.node.mustChange(newLookupRate)
}

// move takes an address that no node has had, or goes back to the first.
func (tr *trial) move(m *member) {
	tr.end(m)
	tr.moves++
	m.rloc = pick(tr, rloc(m.number), netip.AddrFrom4([4]byte{198, 51, 100, byte(tr.moves)}))
	tr.publishAnchors()
	tr.join(m)
}

func (tr *trial) backUp(m *member) {
	tr.note("node %d is backed up", m.number)
	m.backup = m.disk.Clone()
}

func (tr *trial) restore(m *member) {
	tr.end(m)
	m.barred = nil
	if m.disk = m.backup.Clone(); pick(tr, true, false) {
		tr.note("node %d is restored", m.number)
	} else {
		tr.note("node %d loses its disk", m.number)
		m.disk = new(decenttest.Disk)
	}
	tr.join(m)
}

// toggleSpare registers a second EID, or withdraws it.
func (tr *trial) toggleSpare(m *member) {
	reg := registration(m.spareEID(), m.rloc)
	if m.spare == nil {
		tr.note("node %d registers %s", m.number, m.spareEID())
		m.spare = tr.ledger.register(m.spareEID(), m.rloc, m.identity)
		m.claims = append(m.claims, m.spare)
	} else {
		tr.note("node %d withdraws %s", m.number, m.spareEID())
		tr.ledger.withdraw(m.spare)
		m.spare, reg = nil, decent.Withdrawal(reg)
	}
	m.node.System().Register(reg)
}

// flapSpare makes changes that can overtake each other.
func (tr *trial) flapSpare(m *member) {
	for range 2 + tr.random.IntN(2) {
		tr.toggleSpare(m)
		time.Sleep(tr.upTo(maxJitter / 2))
	}
}

// partition cuts some members off from the rest, at times in one direction only.
func (tr *trial) partition(m *member) {
	side, oneWayOnly := []netip.Addr{m.rloc}, tr.random.IntN(4) == 0
	for range tr.random.IntN(len(tr.members) / 2) {
		side = append(side, pick(tr, tr.members...).rloc)
	}
	tr.note("%v are cut off; they can still hear: %v", side, oneWayOnly)
	if tr.split = true; oneWayOnly {
		tr.net.SetFilter(func(p decenttest.Packet) bool {
			return !slices.Contains(side, p.From.Addr()) || slices.Contains(side, p.To.Addr())
		})
	} else {
		tr.net.Isolate(side...)
	}
}

func (tr *trial) losePackets(*member) {
	f := decenttest.Faults{Delay: oneWay, Jitter: pick(tr, 0, maxJitter/10, maxJitter), Loss: pick(tr, 0.05, 0.2, 0.6), Duplication: pick(tr, 0, 0.3)}
	tr.note("packets have %+v", f)
	tr.lossy = true
	tr.net.SetFaults(f)
}

func (tr *trial) cutDNS(*member) {
	tr.note("DNS is down")
	tr.dns.SetDown(true)
}

func (tr *trial) heal(*member) {
	tr.note("the network and DNS are whole")
	if tr.split || tr.lossy {
		tr.split, tr.lossy, tr.calmSince = false, false, time.Now()
	}
	tr.net.SetFilter(nil)
	tr.net.SetFaults(decenttest.Faults{Delay: oneWay})
	tr.dns.SetDown(false)
}
