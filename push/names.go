package push

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
)

// followNames sets the seeds, and keeps those that are DNS names, and the group
// if it is one, up to date.
func (s *System) followNames() {
	for _, seed := range s.config.Seeds {
		if seed.Addr.IsValid() {
			s.roster.setSeeds(seed.String(), []netip.Addr{seed.Addr})
			continue
		}
		s.follow(seed.Name, func(addrs []netip.Addr) error {
			s.roster.setSeeds(seed.Name, addrs)
			return nil
		})
	}
	if !s.config.Group.Addr.IsValid() {
		s.follow(s.config.Group.Name, s.groupResolved)
	}
}

func (s *System) follow(name string, use func([]netip.Addr) error) {
	s.loops.Go(func() {
		decent.FollowName(s.ctx, s.config.DNS, name, s.config.Refresh, nil, func(result decent.DNSResult) bool {
			err := result.Err
			if err == nil {
				err = use(result.Addrs)
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			if delete(s.failures, name); err != nil {
				s.failures[name] = decent.Problem{
					Code: "dns-failing", Message: err.Error(),
					Fix: "check the name in [push], and the DNS server; its last good answer stays in use",
				}
			}
			return true
		})
	})
}

// groupResolved takes the lowest multicast address of the name, so that all
// members choose alike.
func (s *System) groupResolved(sorted []netip.Addr) error {
	i := slices.IndexFunc(sorted, netip.Addr.IsMulticast)
	if i < 0 {
		return fmt.Errorf("the group %s has no multicast address, only %v", s.config.Group.Name, sorted)
	}
	if sorted[i] == s.transport.group() {
		return nil
	}
	if err := s.join(sorted[i]); err != nil {
		return err
	}
	s.saveGroup(sorted[i])
	return nil
}
