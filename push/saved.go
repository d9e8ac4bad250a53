package push

import (
	"net/netip"
	"strings"
)

// Members are saved as they are learned, so that a node gets back in after a
// crash even when all its seeds are gone. The key is the address in use; the
// value is all the member's addresses, with spaces between.

// configuredKey, which no DNS name can be, holds the group as it was configured.
const configuredKey = "(configured)"

func (r *roster) section() string { return r.system.server.Section("members") }

func (r *roster) save(p *peer) {
	texts := make([]string, len(p.addrs))
	for i, addr := range p.addrs {
		texts[i] = addr.String()
	}
	p.former = true
	r.system.endpoint.Config().Storage.Put(r.section(), p.addr.String(), []byte(strings.Join(texts, " ")))
}

func (r *roster) unsave(p *peer) {
	if p.former {
		p.former = false
		r.system.endpoint.Config().Storage.Put(r.section(), p.addr.String(), nil)
	}
}

// savedAddrs returns a test for the members that restore will say hello to.
func (r *roster) savedAddrs() func(netip.Addr) bool {
	saved := r.system.endpoint.Config().Storage.Load(r.section())
	return func(addr netip.Addr) bool { return saved[addr.String()] != nil }
}

func (r *roster) restore() {
	r.mu.Lock()
	defer r.mu.Unlock()
	storage, group := r.system.endpoint.Config().Storage, r.system.config.Group.String()
	groups := r.system.server.Section("groups")
	before, saved := storage.Load(groups)[configuredKey]
	defer storage.Put(groups, configuredKey, []byte(group))
	for key, value := range storage.Load(r.section()) {
		if saved && string(before) != group { // those are another network's
			storage.Put(r.section(), key, nil)
			continue
		}
		var addrs []netip.Addr
		for text := range strings.FieldsSeq(key + " " + string(value)) {
			if addr, err := netip.ParseAddr(text); err == nil {
				addrs = append(addrs, addr)
			}
		}
		if p, _ := r.meet(addrs); p != nil {
			p.former = true
		}
	}
}

// A group that is given by name is saved too, for a start while DNS is down.

func (s *System) initialGroup() netip.Addr {
	if s.config.Group.Addr.IsValid() {
		return s.config.Group.Addr
	}
	saved := s.endpoint.Config().Storage.Load(s.server.Section("groups"))[s.config.Group.Name]
	group, _ := netip.ParseAddr(string(saved)) // none, if it was never looked up
	return group
}

func (s *System) saveGroup(group netip.Addr) {
	s.endpoint.Config().Storage.Put(s.server.Section("groups"), s.config.Group.Name, []byte(group.String()))
}
