package pull

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

// A Zone assigns the indexes of a pull system to servers.
type Zone struct {
	Suffix string
	// Modulus, Hash, HashMask and LookupLengths are those of a [hashring.Scheme].
	Modulus       int
	Hash          hashring.Hash
	HashMask      int
	LookupLengths map[wire.EID]int
	// Former has the schemes that this one replaces, while some nodes may still use them.
	Former []hashring.Scheme
	// Handover is for how long nodes keep a mapping in its old place too, after a
	// change. The default is ten times the TTL.
	Handover time.Duration
	// Servers lists each server's addresses. The first one decides its share.
	Servers [][]netip.Addr
	// Replicas is the number of servers for each index.
	Replicas int
	TTL      time.Duration
	// NameServers are the zone's NS records. The default is one name, "ns" under
	// the suffix, which has the addresses of all servers.
	NameServers []string
	// Serial is the SOA record's; 0 stands for 1.
	Serial uint32
}

// Name returns the DNS name of an index.
func (z Zone) Name(index int) string { return hashring.Name(index, z.Suffix) }

func (z Zone) scheme() hashring.Scheme {
	return hashring.Scheme{Modulus: z.Modulus, Hash: z.Hash, Mask: z.HashMask, LookupLengths: z.LookupLengths}
}

func (z Zone) handover() time.Duration {
	return min(cmp.Or(z.Handover, handoverTTLs*z.TTL), maxHandover)
}

func (z Zone) parameters() parameters {
	p := parameters{scheme: z.scheme(), former: z.Former, handover: z.handover()}
	p.former = retirees{}.formerTo(p)
	return p
}

// span returns the number of indexes that have a name, under any scheme.
func (z Zone) span() int {
	span := z.Modulus
	for _, scheme := range z.Former {
		span = max(span, scheme.Modulus)
	}
	return span
}

// ServersOf returns the addresses of an index's servers, sorted.
func (z Zone) ServersOf(index int) []netip.Addr {
	first := make([]netip.Addr, len(z.Servers))
	for i, addrs := range z.Servers {
		first[i] = addrs[0]
	}
	var all []netip.Addr
	for _, chosen := range hashring.Assign(index, first, z.Replicas) {
		all = append(all, z.Servers[slices.Index(first, chosen)]...)
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return all
}

// Print writes the zone in master-file format (RFC 1035 §5).
func (z Zone) Print(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "$ORIGIN %s\n", z.apex())
	write := func(name string) {
		records, _ := z.lookup(name)
		for _, rr := range records {
			fmt.Fprintln(out, rr)
		}
	}
	write(z.apex())
	write(z.defaultNameServer())
	for index := range z.span() {
		write(dns.CanonicalName(z.Name(index)))
	}
	return out.Flush()
}

func (z Zone) apex() string              { return dns.CanonicalName(z.Suffix) }
func (z Zone) defaultNameServer() string { return "ns." + z.apex() }

// lookup returns all records of a canonical name, and whether it exists.
func (z Zone) lookup(name string) ([]dns.RR, bool) {
	if name == z.apex() {
		records := []dns.RR{z.soa()}
		for _, server := range z.nameServers() {
			records = append(records, &dns.NS{Hdr: z.header(name, dns.TypeNS), Ns: server})
		}
		return append(records, z.texts()...), true
	}
	if name == z.defaultNameServer() && slices.Contains(z.nameServers(), name) {
		return z.addresses(name, slices.Concat(z.Servers...)), true
	}
	label, _ := strings.CutSuffix(name, "."+z.apex())
	index, err := strconv.Atoi(label)
	if err != nil || index < 0 || index >= z.span() || label != strconv.Itoa(index) {
		return nil, false
	}
	return z.addresses(name, z.ServersOf(index)), true
}

func (z Zone) nameServers() []string {
	if len(z.NameServers) == 0 {
		return []string{z.defaultNameServer()}
	}
	names := make([]string, len(z.NameServers))
	for i, name := range z.NameServers {
		names[i] = dns.CanonicalName(name)
	}
	return names
}

func (z Zone) soa() dns.RR {
	const hour = 3600
	header := z.header(z.apex(), dns.TypeSOA)
	return &dns.SOA{
		Hdr: header, Ns: z.nameServers()[0], Mbox: "hostmaster." + z.apex(),
		Serial: max(z.Serial, 1), Refresh: hour, Retry: hour / 6, Expire: 14 * 24 * hour, Minttl: header.Ttl,
	}
}

func (z Zone) texts() []dns.RR {
	const maxString = 255
	var records []dns.RR
	for _, text := range z.parameters().texts() {
		record := &dns.TXT{Hdr: z.header(z.apex(), dns.TypeTXT)}
		for chunk := range slices.Chunk([]byte(text), maxString) {
			record.Txt = append(record.Txt, string(chunk))
		}
		records = append(records, record)
	}
	return records
}

func (z Zone) addresses(name string, addrs []netip.Addr) []dns.RR {
	records := make([]dns.RR, len(addrs))
	for i, addr := range addrs {
		if addr.Is4() {
			records[i] = &dns.A{Hdr: z.header(name, dns.TypeA), A: addr.AsSlice()}
		} else {
			records[i] = &dns.AAAA{Hdr: z.header(name, dns.TypeAAAA), AAAA: addr.AsSlice()}
		}
	}
	return records
}

func (z Zone) header(name string, kind uint16) dns.RR_Header {
	return dns.RR_Header{Name: name, Rrtype: kind, Class: dns.ClassINET, Ttl: uint32(z.TTL.Seconds())}
}
