package tun

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/ready"
)

// MaxFrame is the size of the largest frame: an offload header and a packet.
const MaxFrame = packet.OffloadSize + packet.IPv6HeaderSize + 0xffff

// A Queue is one of a device's queues. One goroutine may read it.
type Queue struct {
	fd    int
	watch *ready.Watch
}

// Read returns the next frame, in buffer. When the queue is empty it calls idle
// before it waits, so that a caller can send in batches and yet hold nothing back.
func (q *Queue) Read(buffer []byte, idle func()) ([]byte, error) {
	for {
		// It never waits, so the scheduler need not hear of it.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(q.fd), uintptr(unsafe.Pointer(unsafe.SliceData(buffer))), uintptr(len(buffer)))
		if errno == 0 {
			q.watch.Busy()
			return buffer[:n], nil
		}
		if errno != unix.EAGAIN {
			return nil, errno
		}
		idle()
		if err := q.watch.Wait(); err != nil {
			return nil, err
		}
	}
}

// Interrupt makes a Read fail that has to wait, now or later.
func (q *Queue) Interrupt() {
	if q.watch != nil {
		q.watch.Close()
	}
}

// A Writer hands frames to the host. Each goroutine needs its own.
type Writer struct {
	fd        int
	datagrams int // since it last yielded
	vectors   [packet.MaxParts]unix.Iovec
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
	_, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(w.fd), uintptr(unsafe.Pointer(&w.vectors)), uintptr(len(parts)))
	if packet.IsJoinedUDP(parts[0]) {
		w.pace(len(parts) - 1)
	}
	return errno == 0
}

// pace gives an application on this core a turn before its socket overflows. Nothing
// slows a UDP sender, and a socket of the default size holds only about 90 full packets.
func (w *Writer) pace(datagrams int) {
	const burst = 64
	if w.datagrams += datagrams; w.datagrams >= burst {
		w.datagrams = 0
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
}
