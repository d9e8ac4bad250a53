package groups

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestReportsOfEveryVersionBecomeJoinsAndLeaves(t *testing.T) {
	const group4, source4, other4, group6 = "ef000001", "0a000001", "0a000002", "ff3e0000000000000000000000000001"
	var changes []string
	joins := NewJoins(0, func(eid wire.EID, joined bool) { changes = append(changes, fmt.Sprint(eid, joined)) })
	for _, step := range []struct{ report, want string }{
		{"16000000" + group4, "(*,239.0.0.1/32) true"}, // IGMPv2
		{"16000000" + group4, ""},
		{"17000000" + group4, "(*,239.0.0.1/32) false"},
		{"16000000 e00000fb", ""}, // link-local
		{"22000000 00000001 05000002" + group4 + source4 + other4, "(10.0.0.1/32,239.0.0.1/32) true; (10.0.0.2/32,239.0.0.1/32) true"},
		{"22000000 00000001 06000001" + group4 + other4, "(10.0.0.2/32,239.0.0.1/32) false"},
		{"22000000 00000001 04000001" + group4 + other4, "(*,239.0.0.1/32) true; (10.0.0.1/32,239.0.0.1/32) false"},
		{"22000000 00000002 03000000" + group4 + "05000009" + group4, "(*,239.0.0.1/32) false"}, // the second is cut short
		{"3a00050200000100 83000000 00000000" + group6, "(*,ff3e::1/128) true"},                 // MLDv1
		{"3a00050200000100 8f000000 00000001 03000000" + group6, "(*,ff3e::1/128) false"},
	} {
		body, _ := hex.DecodeString(strings.ReplaceAll(step.report, " ", ""))
		from, protocol := netip.IPv4Unspecified(), uint8(2)
		if strings.Contains(step.report, group6) {
			from, protocol = netip.IPv6Unspecified(), 0
		}
		changes = nil
		joins.Report(append(wire.AppendIPHeader(nil, from, from, protocol, len(body)), body...))
		if slices.Sort(changes); strings.Join(changes, "; ") != step.want {
			t.Errorf("%s: got %q, want %q", step.report, changes, step.want)
		}
	}
}
