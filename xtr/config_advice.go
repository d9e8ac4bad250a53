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
	if c.lacksEncryption() {
		advice = append(advice, noEncryption.Message+"; "+noEncryption.Fix)
	}
	if len(c.instances()) > 0 && len(c.reached()) == 0 {
		advice = append(advice, "overlay is empty, so nothing is routed into the tunnel")
	}
	registered := c.EIDs
	for _, site := range c.Sites {
		registered = slices.Concat(registered, site.EIDs)
		for _, eid := range site.EIDs {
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
