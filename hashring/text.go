package hashring

import (
	"net/netip"
	"strconv"
)

var dottedIPv6 = netip.MustParsePrefix("::ffff:0:0/96")

// sharedText returns how many bytes, at least, the texts of all the prefixes of
// this length in p have in common at their start.
//
// Three of them are the extremes: the first, the last, and the one in which only
// the first field that varies is at its highest. Between them they have the
// longest and the shortest runs of zeros, which decide where RFC 5952 puts "::".
// What the extremes share, all share, unless it reaches into a field whose width
// varies: 1 and 127 start alike, but 2 lies between.
func sharedText(p netip.Prefix, length int) int {
	if p.Overlaps(dottedIPv6) {
		return 0
	}
	first, last := p.Addr(), netip.PrefixFrom(lastAddr(p), length).Masked().Addr()
	middle := netip.PrefixFrom(last, (p.Bits()/16+1)*16).Masked().Addr()
	low := first.String()
	shared := min(commonLength(low, middle.String()), commonLength(low, last.String()))
	if fieldWidth(first, p.Bits()) != fieldWidth(last, p.Bits()) {
		for shared > 0 && low[shared-1] != '.' && low[shared-1] != ':' {
			shared--
		}
	}
	return shared
}

// fieldWidth returns the number of digits in the field of a that holds this bit;
// 0 for an IPv6 field of zeros, which may not be written at all.
func fieldWidth(a netip.Addr, bit int) int {
	b := a.AsSlice()
	if a.Is4() {
		return len(strconv.Itoa(int(b[bit/8])))
	}
	field := uint64(b[bit/16*2])<<8 | uint64(b[bit/16*2+1])
	if field == 0 {
		return 0
	}
	return len(strconv.FormatUint(field, 16))
}

func commonLength(a, b string) int {
	n := 0
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}
