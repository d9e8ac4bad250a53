package decent

import (
	"encoding/binary"
	"encoding/hex"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// registrantLife is how long a silent registrant is remembered. It outlasts the
// cookie that admitted it, or that message could admit it again.
const registrantLife = RegistrationTimeout + trust.CookieLife

const (
	maxMembers = 100_000
	// maxRouters is for one site. Some routers take a new xTR-ID at every start, so
	// the longest silent one makes room, and its saved nonce goes with it.
	maxRouters = 1024
)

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

	mu        sync.Mutex
	known     map[string]map[wire.XTRID]*registrant // by site, then by xTR-ID
	outsiders map[netip.Addr]*registrant
	pruned    time.Time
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

func parseRegistrantID(text string) (registrantID, bool) {
	digits, site, _ := strings.Cut(text, " ")
	xtr, err := hex.DecodeString(digits)
	if err != nil || len(xtr) != len(wire.XTRID{}) {
		return registrantID{}, false
	}
	return registrantID{site, wire.XTRID(xtr)}, true
}

type registrant struct {
	signer signer
	window *trust.Window
	incarnation
	heard  time.Time
	secure bool      // it has set the S bit
	recall *delivery // the last request that it register again

	rival      incarnation // a twin whose registrations are refused
	rivalHeard time.Time
}

// A route is where a registrant is, and by which address it knows this node.
type route struct {
	addr  netip.AddrPort
	local netip.Addr // zero if it did not come by the control port
}

func newRegistrants(storage Storage, memberSection, siteNonceSection string) *registrants {
	r := &registrants{
		storage: storage, memberSection: memberSection, siteNonceSection: siteNonceSection,
		challenger: trust.NewChallenger(),
		known:      map[string]map[wire.XTRID]*registrant{},
		outsiders:  map[netip.Addr]*registrant{},
	}
	for key, highest := range storage.Load(siteNonceSection) {
		if id, ok := parseRegistrantID(key); ok && id.site != "" && len(highest) == 8 {
			r.add(id, &registrant{window: trust.NewWindow(min(binary.BigEndian.Uint64(highest), 1<<64-2) + 1)})
		}
	}
	return r
}

func (r *registrants) member(id wire.XTRID) *registrant { return r.known[""][id] }

func (r *registrants) add(id registrantID, known *registrant) {
	if r.known[id.site] == nil {
		r.known[id.site] = map[wire.XTRID]*registrant{}
	}
	r.known[id.site][id.xtr] = known
}

// makeRoom reports whether one more registrant can be remembered.
func (r *registrants) makeRoom(site string) bool {
	roll := r.known[site]
	if site == "" {
		return len(roll) < maxMembers
	}
	if len(roll) < maxRouters {
		return true
	}
	oldest := slices.MinFunc(slices.Collect(maps.Keys(roll)), func(a, b wire.XTRID) int { return roll[a].heard.Compare(roll[b].heard) })
	if time.Since(roll[oldest].heard) <= registrantLife {
		return false
	}
	delete(roll, oldest)
	r.storage.Put(r.siteNonceSection, registrantID{site, oldest}.String(), nil)
	return true
}

// An admission is the verdict on an authenticated Map-Register.
type admission struct {
	verdict trust.Freshness
	full    bool // the sender is new, and there is no room for it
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
	known := r.known[id.site][id.xtr]
	if known == nil {
		var floor uint64
		if who.site == nil {
			if !r.answers(id.xtr, found) {
				return admission{verdict: trust.Stale, notes: []wire.Record{r.challenge(id.xtr)}}
			}
			floor = m.Nonce
		}
		if !r.makeRoom(id.site) {
			return admission{full: true}
		}
		known = &registrant{window: trust.NewWindow(floor)}
		r.add(id, known)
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
	r.place(known, way.addr.Addr(), 2*maxLimited) // so that others' locators cannot crowd it out
	for _, rec := range m.Records {
		for _, rloc := range rec.RLOCs() {
			r.place(known, rloc, maxLimited)
		}
	}
}

func (r *registrants) place(outsider *registrant, addr netip.Addr, limit int) {
	if len(r.outsiders) < limit || r.outsiders[addr] != nil {
		r.outsiders[addr] = outsider
	}
}

func (r *registrants) prune() {
	if time.Since(r.pruned) < RegisterInterval {
		return
	}
	r.pruned = time.Now()
	for id, known := range r.known[""] {
		if time.Since(known.heard) > registrantLife {
			delete(r.known[""], id)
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
		id, ok := parseRegistrantID(key)
		remote, own, _ := strings.Cut(string(value), " ")
		local, _ := netip.ParseAddr(own)
		if addr, err := netip.ParseAddrPort(remote); err == nil && ok {
			members[id.xtr] = route{addr, local}
		}
	}
	return members
}

// unsaveIfAbsent drops a saved member, unless it has registered since the start.
// If it does so later, it is saved again.
func (r *registrants) unsaveIfAbsent(xtr wire.XTRID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.member(xtr) == nil {
		r.storage.Put(r.memberSection, xtr.String(), nil)
	}
}
