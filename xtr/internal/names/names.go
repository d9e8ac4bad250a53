// Package names knows the nodes of a network by name, and answers for them in DNS.
//
// Each node registers a name EID whose record has its locators and its card. Where a
// node holds all mappings, the rest follows from who has registered what. In a pull
// system nobody sees it all, so there the card says it.
package names

import (
	"context"
	"errors"
	"net/netip"
	"regexp"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ErrUnknown is for a name or an address that no node has.
var ErrUnknown = errors.New("no node of this network has it")

// A Node is one that has a name.
type Node struct {
	Name      string // always a label
	ID        wire.XTRID
	Addresses []wire.EID // hosts
	RLOCs     []netip.Addr
}

// A Directory finds nodes.
type Directory interface {
	Find(ctx context.Context, name string) (Node, error)
	At(ctx context.Context, address wire.EID) (Node, error)
	// Known lists nodes, in no order. It first tries briefly to learn of those that have
	// the wanted names or addresses.
	Known(wanted []wire.EID) []Node
}

const maxLabel = 63

var (
	label    = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)
	notLabel = regexp.MustCompile(`[^a-z0-9-]+`)
)

// IsLabel reports whether text can stand between the dots of a host name, in lower case.
func IsLabel(text string) bool { return label.MatchString(text) }

// Label makes one of any name, as "ada-s-laptop" of "Ada's Laptop.lan". It may be empty.
func Label(name string) string {
	name, _, _ = strings.Cut(strings.ToLower(name), ".")
	name = strings.Trim(notLabel.ReplaceAllString(name, "-"), "-")
	return strings.TrimRight(name[:min(len(name), maxLabel)], "-")
}
