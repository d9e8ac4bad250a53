package mesh

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
)

// This file finds out how a node looks from outside, with the Info-Request of
// draft-ermagan-lisp-nat-traversal, sent from the data port under a seal. The member
// that answers also sends its Info-Reply to the control port, from its data port.
// Nothing has gone that way, so that copy, the knock, shows that no firewall is in between.

const (
	// unsureTime is how long registrations wait for the first answer, at a private address.
	unsureTime = 600 * time.Millisecond
	// Requests are repeated after a time that doubles between these.
	firstAsk, lastAsk = 150 * time.Millisecond, time.Minute
	askedAtOnce       = 2
	// After this many rounds of answers without a knock an address counts as closed, and
	// after so many more it is no longer put down to bad luck.
	knocksMissed, knocksAwaited = 4, 12
	// closedRecheck is when a closed address is looked at again.
	closedRecheck = 30 * time.Minute
)

// A view is what is known of one bound address. Until more is, it counts as open.
type view struct {
	local  netip.Addr
	global netip.AddrPort
	closed bool
	known  bool // it has been settled at some time
	// witness is who settled it. One on the same LAN cannot see a NAT.
	witness netip.Addr

	asking    bool
	began     time.Time
	nextAsk   time.Time
	nonce     uint64
	rounds    int
	answered  int // the last round that was
	unknocked int
}

func (v *view) restart(now time.Time) {
	v.asking, v.began, v.nextAsk, v.nonce = true, now, now, session.NewNonce()
	v.rounds, v.answered, v.unknocked = 0, 0, 0
}

func (m *Mesh) resetViews(bound []netip.Addr) {
	old := m.views
	m.views = nil
	for _, local := range bound {
		v := &view{local: local}
		if i := slices.IndexFunc(old, func(o *view) bool { return o.local == local }); i >= 0 {
			*v = *old[i]
		} else { // a node that was hidden most likely still is, and that always works
			v.closed = slices.ContainsFunc(old, func(o *view) bool { return o.closed })
		}
		if public := m.config.Endpoint.Preference(local).Public; public.IsValid() {
			v.global, v.closed, v.known = dataPort(public), false, true
		} else {
			v.restart(time.Now())
		}
		m.views = append(m.views, v)
	}
}

func (m *Mesh) isHidden() bool {
	return slices.ContainsFunc(m.views, func(v *view) bool { return v.closed })
}

func (m *Mesh) isClosed(local netip.Addr) bool {
	return slices.ContainsFunc(m.views, func(v *view) bool { return v.local == local && v.closed })
}

// resurvey reports whether a new member is worth asking.
func (m *Mesh) resurvey(member netip.Addr) (worth bool) {
	for _, v := range m.views {
		switch {
		case v.local.Is4() != member.Is4() || v.nonce == 0:
		case v.asking && time.Until(v.nextAsk) > firstAsk:
			v.nextAsk, worth = time.Now().Add(firstAsk), true
		case v.asking:
			worth = true
		case !v.closed && isPrivate(v.local) && isPrivate(v.witness) && !isPrivate(member):
			v.restart(time.Now())
			worth = true
		}
	}
	return worth
}

func (m *Mesh) survey(now time.Time, next *deadline) {
	for _, v := range m.views {
		if !v.asking && v.closed && now.Sub(v.began) >= closedRecheck {
			v.restart(now)
		}
		if !v.asking {
			continue
		}
		if unsureUntil := v.began.Add(unsureTime); now.Before(unsureUntil) {
			next.by(unsureUntil)
		}
		if now.Before(v.nextAsk) || m.ask(v, now) {
			next.by(v.nextAsk)
		}
	}
}

// ask reports false if there is nobody to ask.
func (m *Mesh) ask(v *view, now time.Time) bool {
	all := slices.DeleteFunc(m.likelyRelays(netip.Addr{}, maxMembers), func(addr netip.Addr) bool { return addr.Is4() != v.local.Is4() })
	if len(all) == 0 {
		return false
	}
	for i := range min(askedAtOnce, len(all)) {
		to := all[(v.rounds*askedAtOnce+i)%len(all)]
		request, _ := (&wire.Info{Nonce: v.nonce, EID: wire.HostEID(0, to)}).AppendBinary(nil) // an address always encodes
		m.config.Write(m.config.Endpoint.Seal(m.config.Domain, request, to), v.local, netip.AddrPortFrom(to, wire.ControlPort))
	}
	v.nextAsk, v.rounds = now.Add(min(firstAsk<<min(v.rounds-v.unknocked, 16), lastAsk)), v.rounds+1
	return true
}

func (m *Mesh) receiveInfo(a decent.Arrival) bool {
	info, isInfo := a.Message.(*wire.Info)
	if !isInfo || a.Sender == nil || a.Sender.Domain != m.config.Domain || !isHost(a.From.Addr()) {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if info.NAT == nil {
		m.answerInfo(a, info)
		return true
	}
	if known := m.members[a.From.Addr()]; known != nil {
		known.answered = true
	}
	global, _ := info.NAT.GlobalETR.(wire.IP)
	for _, v := range m.views {
		if v.nonce == info.Nonce && v.nonce != 0 && global.IsValid() {
			v.take(netip.AddrPortFrom(global.Addr, info.NAT.ETRPort), a.From)
			m.nudge()
		}
	}
	return true
}

// take weighs an answer. Of those to one request, any that has seen a NAT wins.
func (v *view) take(seenAt, from netip.AddrPort) {
	translated, final := seenAt != dataPort(v.local), true
	switch {
	case !v.asking && (!translated || v.closed):
		return
	case translated || from.Port() == wire.DataPort:
		v.closed = translated
	case v.answered == v.rounds:
		return
	default:
		if v.answered, v.unknocked = v.rounds, v.unknocked+1; v.unknocked < knocksMissed {
			return
		}
		v.closed, final = true, v.unknocked >= knocksAwaited
	}
	v.asking, v.known, v.global, v.witness = !final, true, seenAt, from.Addr()
}

func (m *Mesh) answerInfo(a decent.Arrival, request *wire.Info) {
	e := m.config.Endpoint
	nat := wire.NATTraversal{MapServerPort: wire.ControlPort, ETRPort: a.From.Port(), GlobalETR: wire.IP{Addr: a.From.Addr()}, MapServer: wire.IP{Addr: a.Local}}
	if m.serves() {
		nat.RTRs = []wire.Address{nat.MapServer}
	}
	reply := &wire.Info{Nonce: request.Nonce, TTL: wire.TTL(closedRecheck / time.Minute), EID: request.EID, NAT: &nat}
	knock, _ := reply.AppendBinary(nil) // it was decoded, so it encodes
	for range 2 {                       // against loss
		m.config.Write(e.Seal(m.config.Domain, knock, a.From.Addr()), e.BoundOf(a.Local), netip.AddrPortFrom(a.From.Addr(), wire.ControlPort))
	}
	e.Answer(a, reply, a.From)
}

func (m *Mesh) reach(now time.Time) (r decent.Reach) {
	for _, v := range m.views {
		r.Unsure = r.Unsure || !v.known && !v.closed && isPrivate(v.local) && now.Sub(v.began) < unsureTime
		if !v.closed {
			continue
		}
		if r.Closed = append(r.Closed, v.local); r.NAT.PrivateETR == nil {
			r.NAT = wire.NATTraversal{MapServerPort: wire.ControlPort, ETRPort: v.global.Port(), PrivateETR: wire.IP{Addr: v.local}}
			if v.global.IsValid() {
				r.NAT.GlobalETR = wire.IP{Addr: v.global.Addr()}
			}
		}
	}
	for _, addr := range m.relayAddrs() {
		r.NAT.RTRs = append(r.NAT.RTRs, wire.IP{Addr: addr})
	}
	return r
}

// report tells the endpoint of any change in how the node is reached.
func (m *Mesh) report() {
	m.reporting.Lock()
	defer m.reporting.Unlock()
	m.mu.Lock()
	reach := m.reach(time.Now())
	m.mu.Unlock()
	if !reflect.DeepEqual(reach, m.reported) {
		m.reported = reach
		m.config.Endpoint.SetReach(reach)
		m.nudge()
	}
}
