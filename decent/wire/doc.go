// Package wire turns LISP addresses and messages into bytes and back.
//
// It covers the control messages of RFC 9301, the data header of RFC 9300, the
// address formats of RFC 8060 and the names of RFC 9735. It has no I/O, clock
// or keys. Encoders follow the RFCs; decoders also take the deviations of other
// implementations where they are unambiguous. Decoded values never share memory
// with their input, unless a field says so.
package wire

// The UDP ports of LISP.
const (
	DataPort    = 4341
	ControlPort = 4342
)
