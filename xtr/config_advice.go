package xtr

import (
	"fmt"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// Advice returns remarks on settings that are valid, but may not do what was meant.
func (c Config) Advice() []string {
	c = c.withDefaults()
	var advice []string
	for _, key := range c.exposed {
		advice = append(advice, fmt.Sprintf("other users can read the file that holds %s; run chmod 600 on it", key))
	}
	for _, p := range c.grantProblems() {
		advice = append(advice, p.Message+"; "+p.Fix)
	}
	if c.encrypts() && c.System() != SystemDDT && c.DDT != nil && len(c.Tunnel.Cleartext) == 0 {
		for _, eid := range c.DDT.Resolve {
			if !slices.ContainsFunc(c.DDT.Links, func(l LinkConfig) bool { return slices.ContainsFunc(l.EIDs, eid.Overlaps) }) {
				advice = append(advice, fmt.Sprintf("there is no key for traffic with %v; add a [[ddt.link]] with a key that both networks have", eid))
			}
		}
	}
	if len(c.instances()) > 0 && len(c.reached()) == 0 {
		advice = append(advice, "overlay is empty, so nothing is routed into the tunnel")
	}
	registered := c.EIDs
	for _, site := range c.Sites {
		registered = slices.Concat(registered, site.EIDs)
		for _, eid := range site.EIDs {
			if c.encrypts() && slices.ContainsFunc(c.EIDs, eid.Covers) {
				advice = append(advice, fmt.Sprintf("site %q has %v, which covers this node too; members in it are taken for that site, so list only its own prefixes", site.Name, eid))
			}
			if eid.Kind() == wire.KindIP && len(c.Overlay) > 0 && !c.inOverlay(eid) {
				advice = append(advice, fmt.Sprintf("site %q has %v, which is outside overlay; add it to overlay on every node, or members will neither hold nor reach it", site.Name, eid))
			}
		}
	}
	if c.System() == SystemPull {
		advice = append(advice, c.Pull.advice(registered)...)
	}
	return advice
}
