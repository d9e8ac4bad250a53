package decent

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

const (
	revocationSection = "revocations"
	// contactLife outlasts a registration period and a cached answer, so a node's
	// contacts are its servers, its registrants and those who look up at it.
	contactLife = 5 * time.Minute
	maxContacts = 1 << 16
	// The whole list goes to a node whose digest differs after this long, and then
	// ever more rarely, since it may have a reason to refuse some of it.
	firstRetell, lastRetell = 2 * time.Second, time.Hour
)

// newsRounds is when a new revocation is sent to the contacts that seem to lack it.
var newsRounds = [...]time.Duration{10 * time.Millisecond, time.Second, 2500 * time.Millisecond}

// A herald spreads a community's revocations along the ties of the mapping system,
// and saves them. Each seal has a digest of its sender's, which shows who has missed one.
type herald struct {
	endpoint  *Endpoint
	domain    *trust.Domain
	community *trust.Community
	watchers  []func() // fixed once the endpoint starts

	mu       sync.Mutex
	saved    int
	contacts map[wire.XTRID]*contact
	pruned   time.Time
	timers   map[*time.Timer]bool // nil once closed
}

type contact struct {
	way    route
	stamp  uint64
	heard  time.Time
	digest trust.Digest

	told      time.Time
	toldOf    trust.Digest // ours, at that time
	toldTimes int
}

// newHerald returns nil if the node is in no community.
func newHerald(e *Endpoint) *herald {
	i := slices.IndexFunc(e.config.Domains, func(d *trust.Domain) bool { return d.Community() != nil })
	if i < 0 {
		return nil
	}
	domain := e.config.Domains[i]
	h := &herald{endpoint: e, domain: domain, community: domain.Community(), contacts: map[wire.XTRID]*contact{}, timers: map[*time.Timer]bool{}}
	saved := e.config.Storage.Load(revocationSection)
	for _, key := range slices.Sorted(maps.Keys(saved)) {
		_, _ = h.community.Revoke(trust.Revocation(saved[key])) // one from a former network stays on disk, unused
	}
	h.saved = len(saved)
	return h
}

// Revoke takes in revocations, saves them and passes them on.
func (e *Endpoint) Revoke(revocations ...trust.Revocation) error {
	if e.herald == nil {
		return errors.New("this node is in no community")
	}
	if err := e.herald.learn(revocations); err != nil {
		return err
	}
	return e.config.Storage.Sync()
}

// OnRevocation has f called after more keys have been revoked. Call it before the endpoint starts.
func (e *Endpoint) OnRevocation(f func()) {
	if e.herald != nil {
		e.herald.watchers = append(e.herald.watchers, f)
	}
}

// learn returns why the last revocation that it refused was.
func (h *herald) learn(revocations []trust.Revocation) (refusal error) {
	var news []trust.Revocation
	h.mu.Lock()
	for _, r := range revocations {
		if isNew, err := h.community.Revoke(r); err != nil {
			refusal = err
		} else if isNew {
			id, name := r.Subject()
			h.endpoint.config.Log.Info("a node is revoked", "name", name, "xtr_id", id)
			h.endpoint.config.Storage.Put(revocationSection, fmt.Sprintf("%08d", h.saved), []byte(r))
			h.saved, news = h.saved+1, append(news, r)
		}
	}
	if news != nil && h.timers != nil {
		for _, wait := range newsRounds {
			h.announce(wait, news)
		}
	}
	h.mu.Unlock()
	if news != nil {
		for _, f := range h.watchers {
			f()
		}
	}
	return refusal
}

func (h *herald) announce(wait time.Duration, news []trust.Revocation) {
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if !h.timers[timer] {
			return
		}
		delete(h.timers, timer)
		for _, c := range h.contacts {
			if c.digest != h.community.Digest() && time.Since(c.heard) < contactLife {
				h.tell(c.way, news)
			}
		}
	})
	h.timers[timer] = true
}

func (h *herald) tell(way route, revocations []trust.Revocation) {
	list := noteRevoked.record(nil)
	for _, r := range revocations {
		list.Locators = append(list.Locators, wire.AnnexRevocation.Locator([]byte(r)))
	}
	for _, part := range split([]wire.Record{list}, roomIn(h.domain)) {
		h.endpoint.notify(signer{domain: h.domain}, wire.MapNotify{Nonce: random64(), Records: part}, way)
	}
}

func isRevocationList(m wire.Message) bool {
	notify, isNotify := m.(*wire.MapNotify)
	return isNotify && len(notify.Records) > 0 && notify.Records[0].EID == noteRevoked.eid()
}

// receive sees each message that a member has sealed. One that is revoked is told
// so, but not listened to.
func (h *herald) receive(p packet, current bool) {
	if current && isRevocationList(p.Message) {
		var revocations []trust.Revocation
		for _, rec := range p.Message.(*wire.MapNotify).Records {
			for _, data := range wire.AnnexRevocation.In(rec) {
				revocations = append(revocations, trust.Revocation(data))
			}
		}
		if h.learn(revocations) != nil {
			h.endpoint.drop(dropBadRevocation, p.From)
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.contactOf(p.Sender.ID)
	if c == nil || p.Sender.Stamp <= c.stamp {
		return
	}
	c.way, c.stamp, c.heard, c.digest = route{controlPort(p.From.Addr()), p.Local}, p.Sender.Stamp, time.Now(), p.Sender.Digest
	own := h.community.Digest()
	if c.toldOf != own || c.digest == own {
		c.toldOf, c.toldTimes = own, 0
	}
	if c.digest != own && time.Since(c.told) >= min(firstRetell<<min(c.toldTimes, 16), lastRetell) {
		if all := h.community.Revocations(); len(all) > 0 {
			c.told, c.toldTimes = time.Now(), c.toldTimes+1
			h.tell(c.way, all)
		}
	}
}

// contactOf returns nil for this node itself, and if there are too many.
func (h *herald) contactOf(id wire.XTRID) *contact {
	if time.Since(h.pruned) > contactLife {
		h.pruned = time.Now()
		maps.DeleteFunc(h.contacts, func(_ wire.XTRID, c *contact) bool { return time.Since(c.heard) > contactLife })
	}
	if h.contacts[id] == nil && id != h.endpoint.id && len(h.contacts) < maxContacts {
		h.contacts[id] = new(contact)
	}
	return h.contacts[id]
}

func (h *herald) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for timer := range h.timers {
		timer.Stop()
	}
	h.timers = nil
}
