package pull

import (
	"maps"
	"net/netip"
	"strconv"
	"strings"
	"sync"

	"github.com/lisp-decent/lisp-decent/decent"
)

// The keys of the saved state. Each index that DNS has answered for is one too.
const (
	keyZone       = "zone"
	keyPublished  = "published"
	keyConfigured = "configured"
)

// savedState is what a node last knew of its zone, for a start while DNS is down.
type savedState struct {
	storage decent.Storage
	section string

	mu     sync.Mutex
	values map[string][]byte
}

// loadState drops what was saved for another suffix, or with less care for its truth.
func loadState(server *decent.Server, config Config) *savedState {
	s := &savedState{storage: server.Endpoint().Config().Storage, section: server.Section("pull"), values: map[string][]byte{}}
	maps.Copy(s.values, s.storage.Load(s.section))
	zone := config.Zone.Suffix
	if config.DNSSEC {
		zone += " dnssec"
	}
	if was := s.get(keyZone); was != zone && was != zone+" dnssec" {
		for key := range s.values {
			s.put(key, "")
		}
	}
	s.put(keyZone, zone)
	return s
}

func (s *savedState) get(key string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return string(s.values[key])
}

// put writes only what has changed, to spare a router's flash. An empty value deletes.
func (s *savedState) put(key, value string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case string(s.values[key]) == value:
	case value == "":
		delete(s.values, key)
		s.storage.Put(s.section, key, nil)
	default:
		s.values[key] = []byte(value)
		s.storage.Put(s.section, key, []byte(value))
	}
}

// parameters returns those last in use, and whether they came from the zone.
func (s *savedState) parameters() (p parameters, published bool) {
	for _, key := range []string{keyPublished, keyConfigured} {
		if p, err := parseParameters(strings.Split(s.get(key), "\n")); err == nil {
			return p, key == keyPublished
		}
	}
	return parameters{}, false
}

func (s *savedState) putParameters(p parameters, published bool) {
	key, other := keyConfigured, keyPublished
	if published {
		key, other = other, key
	}
	if known(p.scheme) {
		s.put(key, strings.Join(p.texts(), "\n"))
		s.put(other, "")
	}
}

func (s *savedState) servers(index int) []netip.Addr {
	var servers []netip.Addr
	for word := range strings.FieldsSeq(s.get(strconv.Itoa(index))) {
		if server, err := netip.ParseAddr(word); err == nil {
			servers = append(servers, server)
		}
	}
	return servers
}

func (s *savedState) putServers(index int, servers []netip.Addr) {
	words := make([]string, len(servers))
	for i, server := range servers {
		words[i] = server.String()
	}
	s.put(strconv.Itoa(index), strings.Join(words, " "))
}
