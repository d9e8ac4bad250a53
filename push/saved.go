package push

import (
	"net/netip"
	"strings"
)

// Members are saved as they are learned, so that a node gets back in after a
// crash even when all its seeds are gone. The key is the address in use; the
// value is all the member's addresses, with spaces between.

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

func (r *roster) restore() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for key, value := range r.system.endpoint.Config().Storage.Load(r.section()) {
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
