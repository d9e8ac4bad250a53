package xtr_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/xtr"
)

func (m *member) name() string      { return fmt.Sprint("n", m.number) }
func (m *member) inGoodOrder() bool { return m.running() && !m.revoked }

func (tr *trial) foundCommunity(t *testing.T) {
	tr.community = (&world{t: t}).community()
	tr.notes = append(tr.notes, "the nodes are a community")
	for _, m := range tr.members {
		tr.community.invite(tr.community.root, m.number, false, eid(m.spareEID()))
		config, err := loadConfig(keyLine + seeded(1) + tr.community.section(m.number) + "[tunnel]\ndevice = \"none\"")
		if err != nil {
			t.Fatal(err)
		}
		m.community = config.Community
	}
}

func ifItCanBeRevoked(tr *trial, m *member) bool {
	return tr.community != nil && !m.isAnchor() && !m.revoked
}

// revoke leaves the node running, and free to restart, move and register.
func (tr *trial) revoke(m *member) {
	m.revoked = true
	tr.tellOf(m)
}

// tellOf gives a revocation to one node, if any is running.
func (tr *trial) tellOf(revoked *member) {
	able := slices.DeleteFunc(slices.Clone(tr.members), func(m *member) bool { return !m.inGoodOrder() })
	if len(able) == 0 {
		return
	}
	told := pick(tr, able...)
	tr.note("node %d is told that node %d is revoked", told.number, revoked.number)
	told.node.revoke(tr.community.revocation(tr.community.root, revoked.number))
	tr.noteRevocations(told)
}

// repeatLostRevocations is the admin's part, when no running node has one any more.
func (tr *trial) repeatLostRevocations() {
	for _, revoked := range tr.members {
		knows := func(m *member) bool { return m.inGoodOrder() && tr.hasBarred(m, revoked) }
		if revoked.revoked && !slices.ContainsFunc(tr.members, knows) {
			tr.tellOf(revoked)
		}
	}
}

// noteRevocations adds what a running node has learnt. Only the loss of its disk takes that away.
func (tr *trial) noteRevocations(m *member) {
	if tr.community == nil {
		return
	}
	known := m.node.Status().Community.Revoked
	for _, name := range m.barred {
		if !slices.ContainsFunc(known, func(id xtr.Identity) bool { return id.Name == name }) {
			tr.fail(m.rloc, fmt.Errorf("it has forgotten that %s is revoked", name))
		}
	}
	m.barred = nil
	for _, id := range known {
		m.barred = append(m.barred, id.Name)
	}
}

func (tr *trial) hasBarred(m, revoked *member) bool {
	tr.noteRevocations(m)
	return slices.Contains(m.barred, revoked.name())
}

// mustNotFind reports whether an EID is a revoked node's, and the asker knows that or should by now.
func (tr *trial) mustNotFind(asker *member, query string, mended bool) bool {
	return !asker.revoked && slices.ContainsFunc(tr.members, func(m *member) bool {
		return m.revoked && (query == host(m.number) || query == m.spareEID()) && (mended || tr.hasBarred(asker, m))
	})
}
