package wire

import "errors"

// Every decoding error wraps one of these, so that a caller can count by cause.
var (
	ErrTruncated  = errors.New("truncated")
	ErrUnknownAFI = errors.New("unknown address family")
	ErrMaskLength = errors.New("mask length does not fit the address")
	ErrNesting    = errors.New("addresses nested too deeply")
	ErrChecksum   = errors.New("bad checksum")
	ErrMalformed  = errors.New("malformed")
)

// ErrRange is wrapped by encoders when a value does not fit its field.
var ErrRange = errors.New("does not fit its field")
