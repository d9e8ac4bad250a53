package decenttest

import (
	"bytes"
	"maps"
	"sync"
)

// Disk is saved state that implements [decent.Storage]. The zero value is empty.
type Disk struct {
	mu       sync.Mutex
	sections map[string]map[string][]byte
}

// Load implements [decent.Storage].
func (d *Disk) Load(section string) map[string][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.sections[section])
}

// Put implements [decent.Storage].
func (d *Disk) Put(section, key string, value []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sections == nil {
		d.sections = map[string]map[string][]byte{}
	}
	if d.sections[section] == nil {
		d.sections[section] = map[string][]byte{}
	}
	if d.sections[section][key] = bytes.Clone(value); value == nil {
		delete(d.sections[section], key)
	}
}

// Sync implements [decent.Storage].
func (*Disk) Sync() error { return nil }

// Clone returns a backup, or what a crash at this moment would leave.
func (d *Disk) Clone() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	clone := &Disk{sections: map[string]map[string][]byte{}}
	for name, section := range d.sections {
		clone.sections[name] = maps.Clone(section)
	}
	return clone
}
