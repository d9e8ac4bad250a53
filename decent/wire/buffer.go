package wire

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

var be = binary.BigEndian

// A reader consumes fields. After the first error every read gives zeros, so a
// decoder checks once, at its end.
type reader struct {
	rest  []byte
	err   error
	depth int // LCAFs open around this reader
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.rest = nil
}

func (r *reader) failf(cause error, format string, value int) {
	if r.err == nil {
		r.fail(fmt.Errorf("%w: "+format, cause, value))
	}
}

func (r *reader) more() bool { return len(r.rest) > 0 }

// take returns the next n bytes uncopied, or nil if there are fewer.
func (r *reader) take(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.fail(ErrTruncated)
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// clone returns a copy of the next n bytes; nil if n is 0.
func (r *reader) clone(n int) []byte {
	if n == 0 {
		return nil
	}
	return bytes.Clone(r.take(n))
}

func (r *reader) fill(dst []byte) { copy(dst, r.take(len(dst))) }

func (r *reader) u8() uint8   { var b [1]byte; r.fill(b[:]); return b[0] }
func (r *reader) u16() uint16 { var b [2]byte; r.fill(b[:]); return be.Uint16(b[:]) }
func (r *reader) u32() uint32 { var b [4]byte; r.fill(b[:]); return be.Uint32(b[:]) }
func (r *reader) u64() uint64 { var b [8]byte; r.fill(b[:]); return be.Uint64(b[:]) }

// A writer appends fields and keeps the first error.
type writer struct {
	out []byte
	err error
}

func (w *writer) raw(b []byte) { w.out = append(w.out, b...) }
func (w *writer) u8(v uint8)   { w.out = append(w.out, v) }
func (w *writer) u16(v uint16) { w.out = be.AppendUint16(w.out, v) }
func (w *writer) u32(v uint32) { w.out = be.AppendUint32(w.out, v) }
func (w *writer) u64(v uint64) { w.out = be.AppendUint64(w.out, v) }

func (w *writer) fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

// within returns value, and fails the writer if it is over limit.
func (w *writer) within(what string, value, limit int) uint32 {
	if value < 0 || value > limit {
		w.fail(fmt.Errorf("%s %d %w", what, value, ErrRange))
		return 0
	}
	return uint32(value)
}

// sized writes b behind its 16-bit length.
func (w *writer) sized(what string, b []byte) {
	w.u16(uint16(w.within(what, len(b), 0xffff)))
	w.raw(b)
}

// when returns mask if set, and otherwise 0.
func when[T ~uint8 | ~uint16 | ~uint32](set bool, mask T) T {
	if set {
		return mask
	}
	return 0
}
