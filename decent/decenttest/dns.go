package decenttest

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// DNS is a table of names that implements [decent.DNS] and [decent.TextDNS].
// The zero value is empty.
type DNS struct {
	mu      sync.Mutex
	records map[string][]netip.Addr
	texts   map[string][]string
	down    bool
}

// DNSTTL is the lifetime of every record.
const DNSTTL = 30 * time.Second

// Set replaces the addresses of a name.
func (d *DNS) Set(name string, addrs ...netip.Addr) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.records == nil {
		d.records = map[string][]netip.Addr{}
	}
	d.records[name] = slices.Clone(addrs)
}

// SetTexts replaces the TXT records of a name.
func (d *DNS) SetTexts(name string, texts ...string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.texts == nil {
		d.texts = map[string][]string{}
	}
	d.texts[name] = slices.Clone(texts)
}

// SetDown makes every look-up fail, or work again.
func (d *DNS) SetDown(down bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.down = down
}

// LookupAddrs implements [decent.DNS].
func (d *DNS) LookupAddrs(_ context.Context, name string) ([]netip.Addr, time.Duration, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.down:
		return nil, 0, fmt.Errorf("look up %s: the server is down", name)
	case len(d.records[name]) == 0:
		return nil, 0, fmt.Errorf("look up %s: no such name", name)
	default:
		return slices.Clone(d.records[name]), DNSTTL, nil
	}
}

// LookupTexts implements [decent.TextDNS].
func (d *DNS) LookupTexts(_ context.Context, name string) ([]string, time.Duration, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.down {
		return nil, 0, fmt.Errorf("look up %s: the server is down", name)
	}
	return slices.Clone(d.texts[name]), DNSTTL, nil
}
