package hashring

import (
	"bytes"
	"crypto/sha256"
	"net/netip"
	"slices"
	"strconv"
)

// Assign returns the servers of an index: the replicas that score highest for
// it, best first. This is rendezvous hashing, so a new server takes only its own
// share, and the order of the list does not matter. A server's score is the
// SHA-256 digest of "<index>-<address>".
func Assign(index int, servers []netip.Addr, replicas int) []netip.Addr {
	scores := make(map[netip.Addr][]byte, len(servers))
	for _, server := range servers {
		sum := sha256.Sum256([]byte(strconv.Itoa(index) + "-" + server.String()))
		scores[server] = sum[:]
	}
	ranked := slices.Clone(servers)
	slices.SortFunc(ranked, func(a, b netip.Addr) int { return bytes.Compare(scores[b], scores[a]) })
	ranked = slices.Compact(ranked)
	return ranked[:min(replicas, len(ranked))]
}
