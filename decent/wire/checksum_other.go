//go:build !amd64

package wire

const hasVectors = false

func sumVectors([]byte) uint64 { return 0 }
