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
	way    route
	heard  time.Time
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

// admit judges an authenticated Map-Register. With the verdict Stale, a member
// is also given the note that tells it how to go on.
func (r *registrants) admit(who signer, m *wire.MapRegister, found notes, p packet, withdraws bool) (trust.Freshness, *wire.Record) {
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
			if cookie, ok := found.cookie(noteResponse); !ok || !r.challenger.Check(id.xtr, cookie) {
				cookie = r.challenger.Cookie(id.xtr)
				return trust.Stale, new(noteChallenge.record(cookie[:]))
			}
			floor = m.Nonce
		}
		known = &registrant{window: trust.NewWindow(floor)}
		r.known[id] = known
	}
	verdict := trust.Fresh
	if who.site == nil || !who.site.Legacy {
		verdict = known.window.Admit(m.Nonce)
	}
	switch {
	case verdict == trust.Stale && who.site == nil:
		return verdict, new(noteStale.number(known.window.Highest()))
	case verdict == trust.Fresh:
		if withdraws {
			known.window.CloseBelow(m.Nonce)
		}
		r.remember(id, known, who, m, route{p.from, p.local})
	}
	return verdict, nil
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
	known.signer, known.way, known.heard = who, way, time.Now()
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
func (r *registrants) outsider(addr netip.Addr) (signer, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if known := r.outsiders[addr]; known != nil {
		return known.signer, true
	}
	return signer{}, false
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
