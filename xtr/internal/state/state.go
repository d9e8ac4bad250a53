// Package state is a node's saved state: one bbolt file, with a bucket for each
// section. Holding it open also keeps a second node out of the same directory.
package state

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/time/rate"
)

const (
	// retryInterval is how often a write that failed is tried again.
	retryInterval = 2 * time.Second
	// After a burst, writes in the background keep a gap, so that a crowd of new members
	// costs a few of them and not one each.
	writeBurst = 24
	writeGap   = 500 * time.Millisecond
)

// A File implements decent.Storage.
type File struct {
	dir  directory
	wake chan struct{}
	stop chan struct{}
	done chan struct{}

	writing sync.Mutex  // keeps batches in order, and guards these
	db      *bolt.DB    // nil if the file could not be opened again
	written os.FileInfo // the file as this process left it

	mu      sync.Mutex
	current values
	unsaved values
	closed  bool
	err     error // of the last write
}

// Open opens the state in a directory, and makes both if they are missing. A damaged
// file is set aside, and replaced with what could be read of it.
func Open(path string) (*File, error) {
	dir, err := openDirectory(path)
	if err != nil {
		return nil, explain(path, err)
	}
	f := &File{dir: dir, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{}), unsaved: values{}}
	if f.current, err = f.attach(); err != nil {
		_ = dir.Close() // it only held the lock
		return nil, explain(path, err)
	}
	go f.keepSaving()
	return f, nil
}

// attach opens the file, and returns what it holds.
func (f *File) attach() (values, error) {
	saved, err := f.dir.prepare()
	if err == nil {
		f.db, err = bolt.Open(f.dir.path(fileName), 0o600, boltOptions)
	}
	f.noteWritten()
	return saved, err
}

func (f *File) noteWritten() {
	f.written, _ = os.Stat(f.dir.path(fileName)) // without it, the next write checks the file
}

func (f *File) keepSaving() {
	defer close(f.done)
	var retry <-chan time.Time
	pace := rate.NewLimiter(rate.Every(writeGap), writeBurst)
	for {
		select {
		case <-f.stop:
			return
		case <-f.wake:
		case <-retry:
		}
		if retry = nil; f.Sync() != nil { // Err reports it
			retry = time.After(retryInterval)
		}
		select {
		case <-f.stop:
		case <-time.After(pace.Reserve().Delay()):
		}
	}
}

// Load returns everything in a section.
func (f *File) Load(section string) map[string][]byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	found := map[string][]byte{}
	for e, value := range f.current {
		if e.section == section {
			found[e.key] = bytes.Clone(value)
		}
	}
	return found
}

// Put sets a value, or deletes it if it is nil. A change is written in the
// background: at once, unless many have just been.
func (f *File) Put(section, key string, value []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	e := entry{section, key}
	if f.closed || same(f.current[e], value) {
		return
	}
	value = bytes.Clone(value)
	if f.unsaved[e], f.current[e] = value, value; value == nil {
		delete(f.current, e)
	}
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func same(a, b []byte) bool { return (a == nil) == (b == nil) && bytes.Equal(a, b) }

// Sync writes all that was put.
func (f *File) Sync() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	batch := f.unsaved
	f.unsaved = values{}
	f.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := explain(f.dir.Name(), f.save(batch))
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err = err; err != nil {
		maps.Copy(batch, f.unsaved)
		f.unsaved = batch
	}
	return err
}

func (f *File) save(batch values) error {
	if !f.untouched() {
		if err := f.reattach(batch); err != nil {
			return err
		}
	}
	defer f.noteWritten()
	return f.db.Update(func(tx *bolt.Tx) error { return write(tx, batch) })
}

// untouched reports whether no other program has removed, replaced or written the file.
func (f *File) untouched() bool {
	now, err := os.Stat(f.dir.path(fileName))
	return err == nil && f.db != nil && os.SameFile(now, f.written) && now.Size() == f.written.Size() && now.ModTime().Equal(f.written.ModTime())
}

// reattach checks the file as a start does, and adds to the batch all in which it is out of date.
func (f *File) reattach(batch values) error {
	_ = f.detach() // all that it held is in memory
	saved, err := f.attach()
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, side := range []values{saved, f.current} {
		for e := range side {
			if !same(saved[e], f.current[e]) {
				batch[e] = f.current[e]
			}
		}
	}
	return nil
}

func (f *File) detach() (err error) {
	if f.db != nil {
		err, f.db = f.db.Close(), nil
	}
	return err
}

// Err returns why the last write failed, and what to do about it, or nil.
func (f *File) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err
}

// Damaged returns the path to which a damaged file was last moved, or "". It does so
// across restarts, until someone takes such files out of the directory.
func (f *File) Damaged() string {
	if last := f.dir.lastDamaged(); last > 0 {
		return f.dir.damagedPath(last)
	}
	return ""
}

// Close writes what is left, and releases the file.
func (f *File) Close() error {
	f.mu.Lock()
	f.closed = true
	close(f.stop)
	f.mu.Unlock()
	<-f.done
	err := f.Sync()
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.unsaved) // or a late Sync would open the file again
	return errors.Join(err, f.detach(), f.dir.Close())
}
