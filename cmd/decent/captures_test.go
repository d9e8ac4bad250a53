package main

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func eachCapture(t *testing.T, test func(t *testing.T, name, path string)) {
	t.Helper()
	paths := must(filepath.Glob(capture(t, "*/*.pcap")))
	if len(paths) < 14 {
		t.Fatalf("found only %v", paths)
	}
	for _, path := range paths {
		name := filepath.Base(filepath.Dir(path)) + "/" + filepath.Base(path)
		t.Run(name, func(t *testing.T) { test(t, name, path) })
	}
}

// control returns the control message in a datagram, unwrapped if it travels as data.
func (d datagram) control() []byte {
	if !d.isData() {
		return d.payload
	}
	if header, _ := wire.DecodeDataHeader(d.payload); header.Instance == wire.ControlInstance {
		inner, _ := wire.DecodeDatagram(d.payload[wire.DataHeaderSize:])
		return inner.Payload
	}
	return nil
}

// isData allows for Open Overlay Router's RTR, which sends data from the control port.
func (d datagram) isData() bool {
	return d.to.Port() == wire.DataPort || d.from.Port() == wire.DataPort || wire.TypeOf(d.payload) == 0
}

// fieldsOf gives a message's fields as tshark prints them.
func fieldsOf(m wire.Message) map[string]string {
	fields := map[string]string{}
	add := func(name string, value any) {
		fields[name] = strings.TrimPrefix(fields[name]+","+fmt.Sprint(value), ",")
	}
	var nonce uint64
	var records []wire.Record
	switch m := m.(type) {
	case *wire.Encapsulated:
		inner, _ := wire.Decode(m.Inner.Payload)
		return fieldsOf(inner)
	case *wire.MapRequest:
		nonce = m.Nonce
		for _, q := range m.Queries {
			if q.EID.Kind() == wire.KindIP {
				add("lisp.mreq.record.prefix.length", q.EID.Bits())
			}
		}
	case *wire.MapReply:
		nonce, records = m.Nonce, m.Records
	case *wire.MapRegister:
		nonce, records = m.Nonce, m.Records
		add("lisp.auth", fmt.Sprintf("%x", m.Auth.MAC))
		if m.Sender != nil {
			add("lisp.xtrid", m.Sender.XTR)
		}
	case *wire.MapNotify:
		if nonce, records = m.Nonce, m.Records; m.Ack {
			return fields // tshark does not know the type
		}
	default:
		return fields
	}
	add("lisp.nonce", fmt.Sprintf("0x%016x", nonce))
	for _, rec := range records {
		add("lisp.mapping.ttl", rec.TTL)
		add("lisp.mapping.act", int(rec.Action))
		add("lisp.mapping.loccnt", len(rec.Locators))
		if rec.EID.Kind() == wire.KindIP && rec.EID.Instance() == 0 {
			add(eidsField, rec.EID)
		}
		for _, l := range rec.Locators {
			add("lisp.loc.priority", l.Priority)
			add("lisp.loc.weight", l.Weight)
			if len(rec.RLOCs()) == len(rec.Locators) && !slices.ContainsFunc(rec.Locators, isLCAF) {
				add("lisp.loc.locator", l.Address)
			}
		}
	}
	return fields
}

// eidsField stands for three of tshark's, which show host bits that an EID drops.
const eidsField = "lisp.mapping.eid.masklen"

func prefixesIn(frame map[string]string) string {
	addrs := strings.FieldsFunc(frame["lisp.mapping.eid.ipv4"]+","+frame["lisp.mapping.eid.ipv6"], func(r rune) bool { return r == ',' })
	for i, bits := range strings.Split(frame[eidsField], ",")[:len(addrs)] {
		addrs[i] = netip.MustParsePrefix(addrs[i] + "/" + bits).Masked().String()
	}
	return strings.Join(addrs, ",")
}

func isLCAF(l wire.Locator) bool {
	_, plain := l.Address.(wire.IP)
	return !plain
}

// isKnownMalformed reports whether tshark and the captures' notes find a message so too.
func isKnownMalformed(capture string, d datagram) bool {
	const infoReply = 0x78 // lispers.net states too short a length for its LCAF
	return capture == "tcpdump/lisp_eid_notify.pcap" && d.frame == 3 || capture == "lispers.net/nat.pcap" && d.control()[0] == infoReply
}

func TestCapturedMessagesDecodeAsTsharkHasThem(t *testing.T) {
	eachCapture(t, func(t *testing.T, name, path string) {
		t.Parallel()
		ours, names := map[int]map[string]string{}, map[string]bool{
			"lisp.mapping.eid.ipv4": true, "lisp.mapping.eid.ipv6": true, "lisp.invalid_field": true, "lisp.unexpected_field": true, "lisp.undecoded": true,
		}
		for _, d := range readDatagrams(t, path) {
			if d.isData() && d.control() == nil {
				header, err := wire.DecodeDataHeader(d.payload)
				if check(t, err); header.HasInstance && d.to.Port() == wire.DataPort {
					ours[d.frame] = map[string]string{"lisp-data.iid": fmt.Sprint(header.Instance)}
				}
			} else if m, err := wire.Decode(d.control()); (err != nil) != isKnownMalformed(name, d) {
				t.Errorf("frame %d: got %v", d.frame, err)
			} else if d.from.Port() != wire.ControlPort || !d.isData() {
				ours[d.frame] = fieldsOf(m)
			}
			for field := range ours[d.frame] {
				names[field] = true
			}
		}
		compared := 0
		for i, theirs := range dissect(t, path, slices.Sorted(maps.Keys(names))...) {
			if theirs["lisp.invalid_field"]+theirs["lisp.unexpected_field"]+theirs["lisp.undecoded"] != "" {
				continue // where tshark gives up, the next test goes by the captures' notes
			}
			theirs[eidsField] = prefixesIn(theirs)
			for field, value := range ours[i+1] {
				// tshark takes what follows an ECM's authentication data for raw bytes.
				if compared++; value != theirs[field] && (theirs["lisp.nonce"] != "" || name != "oor/nat.pcap") {
					t.Errorf("frame %d: %s is %s, and to tshark %s", i+1, field, value, theirs[field])
				}
			}
		}
		if compared == 0 {
			t.Error("nothing was compared")
		}
	})
}

func TestCapturedDeviationsDecodeAsTheirNotesSay(t *testing.T) {
	for _, c := range []struct {
		file  string
		frame int
		want  string
	}{
		{"lispers.net/push.pcap", 10, "[1000](*,233.252.1.1/32) [192.0.2."},                       // two extra bytes
		{"lispers.net/push.pcap", 21, "[1000](*,233.252.1.1/32) [192.0.2.1 192.0.2.2 192.0.2.3]"}, // an RLE in a list
		{"lispers.net/push.pcap", 45, "[1000](*,233.252.1.1/32) [192.0.2."},                       // as data
		{"lispers.net/pull.pcap", 3, "[1000]'n2' [192.0.2.2]"},                                    // mask length 0
		{"lispers.net/ecdsa.pcap", 1, "[1000]'hash-"},                                             // a short JSON LCAF
		{"lispers.net/pubsub.pcap", 7, "[{[1000]198.51.100.2/32 true}]"},                          // no Site-ID
		{"lispers.net/pull.pcap", 18, "[{ false}]"},                                               // a probe for AFI 0
		{"oor/xtr.pcap", 40, "11.128.0.0/9 []"},
		{"oor/xtr.pcap", 55, "fd00:2::/64 []"},
		{"oor/xtr.pcap", 34, "[7]10.7.1.0/24 [192.0.2.1"},
		{"oor/nat.pcap", 5, "10.1.0.0/24 [192.0.2.20 192.168.1.2]"}, // behind an ECM's authentication data
	} {
		m := must(wire.Decode(readDatagrams(t, capture(t, c.file))[c.frame-1].control()))
		if ecm, ok := m.(*wire.Encapsulated); ok {
			m = must(wire.Decode(ecm.Inner.Payload))
		}
		var got string
		var records []wire.Record
		switch m := m.(type) {
		case *wire.MapRequest:
			got = fmt.Sprint(m.Queries)
		case *wire.MapReply:
			records = m.Records
		case *wire.MapRegister:
			records = m.Records
		case *wire.MapNotify:
			records = m.Records
		}
		for _, rec := range records {
			got += fmt.Sprint(rec.EID, slices.SortedFunc(slices.Values(rec.RLOCs()), netip.Addr.Compare))
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s, frame %d: got %s, want %s", c.file, c.frame, got, c.want)
		}
	}
}

// offer sends one Map-Register to a new server that has a legacy site with this
// key, and returns how many mappings the server then holds.
func offer(t *testing.T, key string, message []byte, records []wire.Record) (held int) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		network, server := decenttest.NewNetwork(1), netip.MustParseAddr("192.0.2.10")
		site := decent.Site{Name: "captured", Key: trust.NewKey(key), Legacy: true}
		for _, rec := range records {
			site.EIDs = append(site.EIDs, rec.EID)
		}
		config := xtr.Config{Name: "h10", RLOCs: []netip.Addr{server}, Sites: []decent.Site{site}}
		node, err := xtr.Start(config, xtr.Options{Network: network, Storage: new(decenttest.Disk)})
		check(t, err)
		defer node.Close()
		network.Send(decenttest.Packet{From: netip.MustParseAddrPort("192.0.2.1:4342"), To: netip.AddrPortFrom(server, wire.ControlPort), Payload: message})
		synctest.Wait()
		held = node.Status().MappingCount - 1 // its own name
	})
	return held
}

func TestCapturedRegistersAreAcceptedIfAndOnlyIfTheyAreAuthenticated(t *testing.T) {
	counts := map[bool]int{}
	eachCapture(t, func(t *testing.T, name, path string) {
		for _, d := range readDatagrams(t, path) {
			message := d.control()
			m, _ := wire.Decode(message)
			if ecm, ok := m.(*wire.Encapsulated); ok {
				message = ecm.Inner.Payload
				m, _ = wire.Decode(message)
			}
			register, ok := m.(*wire.MapRegister)
			if !ok {
				continue
			}
			// Nobody knows the key of the tcpdump project's files.
			want, authenticated := 0, register.Auth.Algorithm != wire.AlgorithmNone && !strings.HasPrefix(name, "tcpdump/")
			if counts[authenticated]++; authenticated {
				want = len(register.Records)
			}
			if right, wrong := offer(t, "example-key", message, register.Records), offer(t, "other", message, register.Records); right != want || wrong != 0 {
				t.Errorf("frame %d: %d mappings with its key, want %d; %d with another", d.frame, right, want, wrong)
			}
		}
	})
	if t.Logf("%d accepted, %d refused", counts[true], counts[false]); counts[true] == 0 || counts[false] == 0 {
		t.Error("both kinds should occur")
	}
}

func TestIndexesEqualThoseOfLispersNet(t *testing.T) {
	rows := strings.Split(strings.TrimSpace(string(must(os.ReadFile(capture(t, "lispers.net/pull-index.tsv"))))), "\n")
	for _, row := range rows {
		columns := strings.Split(row, "\t")
		got := indexOf(&xtr.PullConfig{Hash: hashring.LispersNet, Modulus: must(strconv.Atoi(columns[1]))}, wire.MustParseEID(columns[0]))
		if got.String != columns[0] || strconv.Itoa(got.Index) != columns[2] {
			t.Errorf("%s: got %+v", row, got)
		}
	}
	if len(rows) != 30 {
		t.Errorf("the table has %d rows", len(rows))
	}
}
