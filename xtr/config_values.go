package xtr

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
)

// This file parses the values of the configuration file.

var paddedIPv4 = regexp.MustCompile(`^(\d+\.){0,3}0\d+(\.\d+){0,3}$`)

// unbracketed takes an IPv6 address out of the brackets that it has in a URL.
func unbracketed(s string) string {
	if strings.HasPrefix(s, "[") && strings.HasSuffix(s, "]") {
		return s[1 : len(s)-1]
	}
	return s
}

func parseAddr(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(unbracketed(s))
	if err == nil && addr.Zone() == "" {
		return addr.Unmap(), nil
	}
	if paddedIPv4.MatchString(s) && strings.Count(s, ".") == 3 {
		return netip.Addr{}, fmt.Errorf("%q has leading zeros, which some read as octal; write it without them", s)
	}
	if withPort, err := netip.ParseAddrPort(s); err == nil {
		return netip.Addr{}, fmt.Errorf("%q has a port, and LISP's are fixed; write %q", s, withPort.Addr())
	}
	if prefix, err := netip.ParsePrefix(s); err == nil {
		return netip.Addr{}, fmt.Errorf("%q is a prefix; write the address alone, %q", s, prefix.Addr())
	}
	return netip.Addr{}, fmt.Errorf(`%q is not an IP address; write one such as "192.0.2.1" or "2001:db8::1"`, s)
}

func parsePrefix(s string) (netip.Prefix, error) {
	prefix, err := wire.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a prefix: %w", s, err)
	}
	return prefix, nil
}

func parseDNSAddr(s string) (netip.AddrPort, error) {
	const dnsPort = 53
	if addr, err := netip.ParseAddr(unbracketed(s)); err == nil {
		return netip.AddrPortFrom(addr, dnsPort), nil
	}
	addr, err := netip.ParseAddrPort(s)
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf(`%q is not an address with a port; write one such as "192.0.2.1:53" or "[2001:db8::1]:53"`, s)
	}
	return addr, nil
}

// The last label is not all digits, so that a mistyped address is not taken for a name.
var dnsName = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[0-9]*[a-z_-][a-z0-9_-]{0,62}$`)

// maxDNSName leaves room for an index before a suffix.
const maxDNSName = 253 - len("65535.")

func parseDNSName(s string) (string, error) {
	name := strings.ToLower(strings.TrimSuffix(s, "."))
	if !dnsName.MatchString(name) || len(name) > maxDNSName {
		return "", fmt.Errorf(`%q is not a DNS name; write one such as "map-server.example.org"`, s)
	}
	return name, nil
}

func parseTarget(s string) (push.Target, error) {
	if name, err := parseDNSName(s); err == nil {
		return push.Target{Name: name}, nil
	}
	addr, err := parseAddr(s)
	if err != nil {
		return push.Target{}, fmt.Errorf("%w, or a DNS name", err)
	}
	return push.Target{Addr: addr}, nil
}

var spacedUnit = regexp.MustCompile(` *([a-z]+) *`)

func durationFrom(least time.Duration) func(string) (time.Duration, error) {
	return func(s string) (time.Duration, error) {
		d, err := time.ParseDuration(spacedUnit.ReplaceAllString(strings.ToLower(s), "$1"))
		if err != nil || d < least || d > 24*time.Hour {
			return 0, fmt.Errorf(`%q is not a time from %q to "24h"; write one such as "30s" or "5m"`, s, least)
		}
		return d, nil
	}
}
