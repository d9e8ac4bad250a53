package push

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	// askGap paces the look-ups of the member list while many nodes come at once.
	askGap = 250 * time.Millisecond
	// enoughAgreement is how many lists in a row must hold nobody new before the
	// remaining new contacts are spared the question.
	enoughAgreement = 3
	// settleTime is how long a node goes without a new contact before it subscribes. In a
	// crowd that starts together, the seed would else publish each arrival to all the rest.
	settleTime = 2 * time.Second
	// askAgain is how soon the next member is asked when one does not answer.
	askAgain = 5 * time.Second
	// lonelyRetry is how often, at least, a node with no fellow member looks for one.
	lonelyRetry = 15 * time.Second
)

// discovery finds the members that have not yet found this node.
type discovery struct {
	system *System
	wake   chan struct{}

	mu      sync.Mutex
	unasked []netip.Addr // new contacts, the latest last
}

func newDiscovery(system *System) *discovery {
	return &discovery{system: system, wake: make(chan struct{}, 1)}
}

// contact is called when a node answers for the first time or after a silence.
// It may know members that we do not: it is our seed, or was beyond a partition.
func (d *discovery) contact(addr netip.Addr) {
	if !d.system.registrar.Confirmed(addr) {
		d.system.roster.introduce(addr)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !slices.Contains(d.unasked, addr) {
		d.unasked = append(d.unasked, addr)
	}
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *discovery) published(list wire.Record) { d.system.roster.learn(list) }

// askMembers looks the group up at new contacts, and otherwise at each member in
// turn, which also renews the subscription (RFC 9962 §4.2).
func (d *discovery) askMembers() {
	s := d.system
	for turn, wait := int(s.endpoint.ID()[0]), s.config.Interval; decent.Pause(s.ctx, wait, d.wake); turn++ {
		if wait = s.config.Interval; d.askContacts() {
			wait = min(wait, settleTime)
		} else if members := s.roster.memberAddrs(); len(members) > 0 {
			if _, err := d.ask(s.subscriber, members[turn%len(members)]); err != nil {
				wait = min(wait, askAgain)
			}
		}
	}
}

// askContacts reports whether there were any.
func (d *discovery) askContacts() (asked bool) {
	for agreed := 0; ; asked = true {
		contact, found := d.nextContact(agreed >= enoughAgreement)
		if !found {
			return asked
		}
		switch news, err := d.ask(d.system.requester, contact); {
		case news:
			agreed = 0
		case err == nil:
			agreed++
		}
		if !decent.Pause(d.system.ctx, askGap, nil) {
			return true
		}
	}
}

func (d *discovery) nextContact(enough bool) (netip.Addr, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	select {
	case <-d.wake: // this call answers it
	default:
	}
	if enough || len(d.unasked) == 0 {
		d.unasked = nil
		return netip.Addr{}, false
	}
	contact := d.unasked[len(d.unasked)-1]
	d.unasked = d.unasked[:len(d.unasked)-1]
	return contact, true
}

func (d *discovery) ask(through *decent.Requester, member netip.Addr) (news bool, err error) {
	s := d.system
	answer, err := through.Lookup(s.ctx, groupEID(s.transport.group()), []netip.Addr{member})
	return err == nil && s.roster.learn(answer.Record), err
}

// lookAround uses the ways in that need no known member: the core, and multicast.
func (d *discovery) lookAround() {
	s := d.system
	if s.config.Core == nil && s.config.Multicast == nil {
		return
	}
	for wait := askGap; ; wait = min(2*wait, s.config.Interval) {
		if group := s.transport.group(); group.IsValid() && s.config.Core != nil {
			if answer, err := s.config.Core.Resolve(s.ctx, groupEID(group)); err == nil {
				s.roster.learn(answer.Record)
			}
		}
		if s.roster.alone() || s.config.Multicast != nil {
			wait = min(wait, lonelyRetry)
		}
		if !decent.Pause(s.ctx, wait, nil) {
			return
		}
		// The lowest member calls for all, to find a part of the group that has never met this one.
		if s.roster.isLowest() {
			s.registrar.Nudge(s.transport.group(), true)
		}
	}
}
