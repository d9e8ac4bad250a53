package decent

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// registrantLife is how long a silent registrant is remembered. It outlasts the
// cookie that admitted it, or that message could admit it again.
const registrantLife = RegistrationTimeout + trust.CookieLife

// registrants is what a server knows of those who register with it.
//
// Against replays, a site's highest nonce is saved, as RFC 9301 §5.6 asks. Members
// cost no such write: one that the server does not know, as after a restart,
// must first repeat a fresh cookie. Only their addresses are saved, so that they
// can be told of the restart.
type registrants struct {
	storage                         Storage
	memberSection, siteNonceSection string
	challenger                      *trust.Challenger

	mu         sync.Mutex
	known      map[registrantID]*registrant
	siteFloors map[string][]byte // as loaded
	outsiders  map[netip.Addr]*registrant
	pruned     time.Time
}

type registrantID struct {
	site string // empty for the members' key
	xtr  wire.XTRID
}

func (id registrantID) String() string {
	if id.site == "" {
		return id.xtr.String()
	}
	return id.xtr.String() + " " + id.site
}

type registrant struct {
	signer signer
	window *trust.Window
	incarnation
	heard  time.Time
	secure bool // it has set the S bit

	rival      incarnation // a twin whose registrations are refused
	rivalHeard time.Time
}

// A route is where a registrant is, and by which address it knows this node.
type route struct {
	addr  netip.AddrPort
	local netip.Addr // zero if it did not come by the control port
}

func newRegistrants(storage Storage, memberSection, siteNonceSection string) *registrants {
	return &registrants{
		storage: storage, memberSection: memberSection, siteNonceSection: siteNonceSection,
		challenger: trust.NewChallenger(),
		known:      map[registrantID]*registrant{},
		siteFloors: storage.Load(siteNonceSection),
		outsiders:  map[netip.Addr]*registrant{},
	}
}

// An admission is the verdict on an authenticated Map-Register.
type admission struct {
	verdict trust.Freshness
	// notes go in the Map-Notify. With the verdict Stale, they tell a member how to go on.
	notes []wire.Record
	// displaced is the sender's run until now, if that was elsewhere and may be alive.
	displaced incarnation
}

func (r *registrants) challenge(id wire.XTRID) wire.Record {
	cookie := r.challenger.Cookie(id)
	return noteChallenge.record(cookie[:])
}

func (r *registrants) answers(id wire.XTRID, found notes) bool {
	cookie, ok := found.cookie(noteResponse)
	return ok && r.challenger.Check(id, cookie)
}

func (r *registrants) admit(who signer, m *wire.MapRegister, found notes, p packet, withdraws bool) admission {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.prune()
	var id registrantID
	if m.Sender != nil {
		id.xtr = m.Sender.XTR
	}
	if who.site != nil {
		id.site = who.site.Name
	}
	known := r.known[id]
	if known == nil {
		floor := r.siteFloor(id)
		if who.site == nil {
			if !r.answers(id.xtr, found) {
				return admission{verdict: trust.Stale, notes: []wire.Record{r.challenge(id.xtr)}}
			}
			floor = m.Nonce
		}
		known = &registrant{window: trust.NewWindow(floor)}
		r.known[id] = known
	}
	var a admission
	if who.site == nil || !who.site.Legacy {
		a.verdict = known.window.Admit(m.Nonce)
	}
	switch {
	case a.verdict == trust.Stale && who.site == nil:
		a.notes = []wire.Record{noteStale.number(known.window.Highest())}
	case a.verdict == trust.Fresh:
		if withdraws {
			known.window.CloseBelow(m.Nonce)
		}
		run, _ := found.from()
		if run != known.run && known.way.addr != p.From && time.Since(known.heard) < twinPatience {
			a.displaced = known.incarnation
		}
		if known.run = run; known.rival.run == run {
			known.rival, known.rivalHeard = incarnation{}, time.Time{}
		} else if time.Since(known.rivalHeard) < twinPatience {
			a.notes = []wire.Record{twinNote(known.rival.way)}
		}
		r.remember(id, known, who, m, p.route())
	}
	return a
}

func (r *registrants) siteFloor(id registrantID) uint64 {
	if saved := r.siteFloors[id.String()]; len(saved) == 8 {
		return min(binary.BigEndian.Uint64(saved), 1<<64-2) + 1
	}
	return 0
}

func (r *registrants) remember(id registrantID, known *registrant, who signer, m *wire.MapRegister, way route) {
	if who.site == nil && known.way != way {
		saved, _ := way.local.AppendText([]byte(way.addr.String() + " ")) // never fails
		r.storage.Put(r.memberSection, id.String(), saved)
	}
	known.signer, known.way, known.heard, known.secure = who, way, time.Now(), m.SecurityCapable
	if who.site == nil && claimsMembership(m.Sender.Site) {
		return
	}
	if who.site != nil && !who.site.Legacy {
		r.storage.Put(r.siteNonceSection, id.String(), binary.BigEndian.AppendUint64(nil, known.window.Highest()))
	}
	// It may look up from any of its locators.
	r.outsiders[way.addr.Addr()] = known
	for _, rec := range m.Records {
		for _, rloc := range rec.RLOCs() {
			if len(r.outsiders) < maxLimited {
				r.outsiders[rloc] = known
			}
		}
	}
}

func (r *registrants) prune() {
	if time.Since(r.pruned) < RegisterInterval {
		return
	}
	r.pruned = time.Now()
	for id, known := range r.known {
		if id.site == "" && time.Since(known.heard) > registrantLife {
			delete(r.known, id)
			r.storage.Put(r.memberSection, id.String(), nil)
		}
	}
	for addr, known := range r.outsiders {
		if time.Since(known.heard) > registrantLife {
			delete(r.outsiders, addr)
		}
	}
}

// outsider returns the key of the outside router that has registered from an
// address, or with it as a locator.
func (r *registrants) outsider(addr netip.Addr) signer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.outsiders[addr]; known != nil {
		return known.signer
	}
	return signer{}
}

// isSecure reports whether the outside router at an address has LISP-SEC.
func (r *registrants) isSecure(addr netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.outsiders[addr] != nil && r.outsiders[addr].secure
}

// saved returns the members that had registered with the previous process.
func (r *registrants) saved() map[wire.XTRID]route {
	members := map[wire.XTRID]route{}
	for key, value := range r.storage.Load(r.memberSection) {
		id, _ := hex.DecodeString(key)
		remote, own, _ := strings.Cut(string(value), " ")
		local, _ := netip.ParseAddr(own)
		if addr, err := netip.ParseAddrPort(remote); err == nil && len(id) == len(wire.XTRID{}) {
			members[wire.XTRID(id)] = route{addr, local}
		}
	}
	return members
}

// unsaveIfAbsent drops a saved member, unless it has registered since the start.
// If it does so later, it is saved again.
func (r *registrants) unsaveIfAbsent(xtr wire.XTRID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if id := (registrantID{xtr: xtr}); r.known[id] == nil {
		r.storage.Put(r.memberSection, id.String(), nil)
	}
}
