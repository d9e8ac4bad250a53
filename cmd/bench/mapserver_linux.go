package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	manyMappings = 1_000_000
	askerPort    = 14342
)

// These are only ever the content of records. Nothing is sent to them.
var (
	mappedEIDs  = netip.MustParsePrefix("10.0.0.0/8")
	mappedRLOCs = netip.MustParsePrefix("240.0.0.0/4")
)

// nthMapping shares its locator with no other, so that a store cannot save by that.
func nthMapping(n int) wire.Record {
	return hostRecord(scatteredAddress(mappedEIDs, n), nthAddress(mappedRLOCs, n+1), aDay)
}

// A lookupCourse is what look-ups are timed on: the near host asks the far one.
type lookupCourse struct {
	*bench
	plot
	script script
}

func (b *bench) newLookupCourse() (c lookupCourse, err error) {
	c.bench = b
	if c.plot, err = b.newPlot(); err != nil {
		return c, err
	}
	// The order is not that of registration, which is also the order in memory.
	const stride = 618_033 // shares no factor with manyMappings
	c.script, err = newScript(c.asker(), manyMappings, func(n int) wire.Record { return nthMapping(int(int64(n) * stride % manyMappings)) })
	return c, err
}

func (c lookupCourse) asker() netip.AddrPort { return netip.AddrPortFrom(c.outer(near), askerPort) }

func (c lookupCourse) askNode() (asking, error) {
	return ask(c.hosts[near], c.asker(), netip.AddrPortFrom(c.outer(far), wire.ControlPort), c.script, c.turnLength())
}

// withServer runs f beside a new stand-alone node, which a site has filled.
func (c lookupCourse) withServer(f func(*lab.Node, *site) error) (err error) {
	config := fmt.Sprintf("rlocs = [%q]\nlookups-from = [\"%v/32\"]\nlookup-rate = 0\n[tunnel]\ndevice = %q\n%s",
		c.outer(far), c.outer(near), xtr.NoDevice, c.siteTable(mappedEIDs))
	node, err := c.startNode(c.hosts[far], c.program, config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Stop()) }()
	s, err := c.newSite(c.hosts[near], c.outer(far))
	if err != nil {
		return err
	}
	defer s.conn.Close()
	if err := s.register(c.ctx, 0, manyMappings, nthMapping); err != nil {
		return err
	}
	if err := c.awaitMappings(node, manyMappings); err != nil {
		return err
	}
	return f(node, s)
}

// awaitMappings does not count the node's own name.
func (b *bench) awaitMappings(node *lab.Node, count int) error {
	return b.await(node, fmt.Sprintf("hold %d mappings", count), func(status xtr.Status) bool { return status.MappingCount == count+1 })
}
