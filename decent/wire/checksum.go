package wire

import (
	"encoding/binary"
	"math/bits"
)

// Sum adds b to start in ones' complement (RFC 1071). The complement of the
// result is the Internet checksum; data with a right one sums to 0xffff.
func Sum(b []byte, start uint16) uint16 {
	// The sum does not depend on byte order, so it is taken in the order that
	// most processors load fastest, and swapped once.
	le := binary.LittleEndian
	total, carry := uint64(bits.ReverseBytes16(start)), uint64(0)
	if whole := len(b) &^ 63; hasVectors && whole >= 128 {
		total, b = total+sumVectors(b[:whole]), b[whole:]
	}
	for len(b) >= 64 {
		block := (*[64]byte)(b)
		total, carry = bits.Add64(total, le.Uint64(block[0:]), 0)
		total, carry = bits.Add64(total, le.Uint64(block[8:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[16:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[24:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[32:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[40:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[48:]), carry)
		total, carry = bits.Add64(total, le.Uint64(block[56:]), carry)
		total, carry = bits.Add64(total, 0, carry)
		total += carry
		b = b[64:]
	}
	// Halved, the total has room for the last 63 bytes without a carry.
	total = total>>32 + total&0xffffffff
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(le.Uint32(b))
	}
	for i, c := range b {
		total += uint64(c) << (8 * i)
	}
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return bits.ReverseBytes16(uint16(total))
}

// PseudoHeaderSum returns the [Sum] with which a TCP, UDP or ICMPv6 checksum
// starts. The addresses have 4 or 16 bytes.
func PseudoHeaderSum(from, to []byte, protocol uint8, length int) uint16 {
	rest := uint32(protocol) + uint32(length)
	return Sum(to, Sum(from, uint16(rest>>16+rest&0xffff)))
}
