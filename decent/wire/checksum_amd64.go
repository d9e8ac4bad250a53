package wire

import "golang.org/x/sys/cpu"

var hasVectors = cpu.X86.HasAVX2

// sumVectors adds up the little-endian 32-bit words of b, whose length is a multiple
// of 64 and not 0.
//
//go:noescape
func sumVectors(b []byte) uint64
