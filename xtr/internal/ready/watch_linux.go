// Package ready waits for descriptors that are not in the runtime's poller.
//
// That poller wakes a thread for each packet that is sent, and for each that arrives
// while its reader is busy anyway. A Watch is armed only while its reader waits.
package ready

import (
	"errors"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Watch serves one goroutine, except that any may close it.
type Watch struct {
	epoll *os.File // which is in the runtime's poller
	raw   syscall.RawConn
	fd    int

	// The state of a Wait, kept here so that it allocates nothing.
	step  func(epoll uintptr) bool
	armed bool
	event unix.EpollEvent
	busy  int // reads since then
}

// New returns a watch on a descriptor. Close it before the descriptor.
func New(fd int) (*Watch, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	err = errors.Join(unix.SetNonblock(epoll, true), unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	w := &Watch{epoll: os.NewFile(uintptr(epoll), "epoll"), fd: fd}
	if w.step = w.advance; err == nil {
		w.raw, err = w.epoll.SyscallConn()
	}
	if err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Wait returns when the descriptor has a packet or an error to read. It fails once the watch is closed.
func (w *Watch) Wait() error {
	w.armed, w.busy = false, 0
	return w.raw.Read(w.step)
}

// Busy is for each read that needed no Wait. The runtime's monitor sleeps until it sees a
// system call, and readers hide theirs, so without this a busy one would not be preempted.
func (w *Watch) Busy() {
	const longRun = 64
	if w.busy++; w.busy == longRun {
		_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0)
	}
}

func (w *Watch) advance(epoll uintptr) bool {
	if !w.armed {
		w.armed, w.event.Events = true, unix.EPOLLIN|unix.EPOLLONESHOT
		_ = unix.EpollCtl(int(epoll), unix.EPOLL_CTL_MOD, w.fd, &w.event) // it is in the set until the watch closes
		return false
	}
	// Taking the event disarms it.
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, epoll, uintptr(unsafe.Pointer(&w.event)), 1, 0, 0, 0)
	return n > 0 || errno != 0
}

// Close ends any Wait.
func (w *Watch) Close() {
	_ = w.epoll.Close() // it has nothing to flush
}
