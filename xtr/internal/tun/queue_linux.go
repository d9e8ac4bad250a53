package tun

import (
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
)

// MaxFrame is the size of the largest frame: an offload header and a packet.
const MaxFrame = packet.OffloadSize + packet.IPv6HeaderSize + 0xffff

// A Queue is one of a device's queues. One goroutine may read it.
type Queue struct {
	fd   int
	file *os.File
	raw  syscall.RawConn

	// The state of a Read, kept here so that it allocates nothing.
	attempt func(uintptr) bool
	buffer  []byte
	n       int
	err     error
}

func newQueue(fd int, name string) (*Queue, error) {
	q := &Queue{fd: fd, file: os.NewFile(uintptr(fd), name)}
	q.attempt = func(uintptr) bool {
		q.n, q.err = unix.Read(q.fd, q.buffer)
		return q.err != unix.EAGAIN && q.err != unix.EINTR //nolint:errorlint // a bare errno, on the packet path
	}
	var err error
	q.raw, err = q.file.SyscallConn()
	return q, err
}

// Read returns the next frame, in buffer. When the queue is empty it calls idle
// before it waits, so that a caller can send in batches and yet hold nothing back.
func (q *Queue) Read(buffer []byte, idle func()) ([]byte, error) {
	if q.buffer = buffer; !q.attempt(0) {
		idle()
		if err := q.raw.Read(q.attempt); err != nil {
			return nil, err
		}
	}
	return buffer[:max(q.n, 0)], q.err
}

// Interrupt makes a Read fail that has to wait, now or later.
func (q *Queue) Interrupt() { _ = q.file.SetReadDeadline(time.Unix(1, 0)) }

// A Writer hands frames to the host. Each goroutine needs its own.
type Writer struct {
	fd      int
	vectors [packet.MaxParts]unix.Iovec
}

// NewWriter returns a writer to this queue.
func (q *Queue) NewWriter() *Writer { return &Writer{fd: q.fd} }

// Write passes one frame, given in parts, and reports whether the host took it.
// It never blocks.
func (w *Writer) Write(parts [][]byte) bool {
	for i, part := range parts {
		w.vectors[i].Base = unsafe.SliceData(part)
		w.vectors[i].SetLen(len(part))
	}
	_, _, errno := unix.Syscall(unix.SYS_WRITEV, uintptr(w.fd), uintptr(unsafe.Pointer(&w.vectors)), uintptr(len(parts)))
	return errno == 0
}
