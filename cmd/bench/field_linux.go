package main

import (
	"fmt"
	"runtime"
	"slices"
)

// A field is all the tunnels that are compared with each other.
type field struct {
	encrypted, clear, vxlan, wireguard *tunnel
	// Whether Nebula does best with one routine or with one for each core depends
	// on the load, so both run, and the better counts.
	nebulas []*tunnel
}

// rivals returns the peers that encrypt in user space.
func (f *field) rivals() []*tunnel { return append(slices.Clone(f.nebulas), f.wireguard) }

func (f *field) encrypting() []*tunnel { return append([]*tunnel{f.encrypted}, f.rivals()...) }

// openField starts the tunnels at its first call. They then stay up, so that their
// peak memory is that of all loads.
func (b *bench) openField() (*field, error) {
	if err := needIperf(); err != nil || b.field != nil {
		return b.field, err
	}
	encrypted, err := b.openDecent("decent", pairConfig{})
	if err != nil {
		return nil, err
	}
	// Ours runs as shipped, so the others take its MTU.
	device, err := b.hosts[near].Netlink.LinkByName(encrypted.device())
	if err != nil {
		return nil, err
	}
	f, mtu := &field{encrypted: encrypted}, device.Attrs().MTU
	if f.clear, err = b.openDecent("decent, encryption off", pairConfig{tunnel: fmt.Sprintf("encryption = \"off\"\nmtu = %d", mtu)}); err != nil {
		return nil, err
	}
	b.note("every tunnel has an MTU of %d, over a veth pair with %d", mtu, underlayMTU)
	peer := func(name string, start func(*tunnel) error) *tunnel {
		t, err := b.open(name, start)
		if err != nil {
			b.note("left out: %v", err)
		}
		return t
	}
	f.vxlan = peer("kernel VXLAN", func(t *tunnel) error { return b.startVXLAN(t, mtu) })
	f.wireguard = peer("wireguard-go", func(t *tunnel) error { return b.startWireguard(t, mtu) })
	for _, routines := range slices.Compact([]int{1, runtime.NumCPU()}) {
		f.nebulas = append(f.nebulas, peer(fmt.Sprintf("Nebula, routines: %d", routines), func(t *tunnel) error { return b.startNebula(t, mtu, routines) }))
	}
	b.field = f
	return f, nil
}
