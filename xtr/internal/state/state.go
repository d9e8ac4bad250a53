// Package state is a node's saved state: one bbolt file, with a bucket for each
// section. Holding it open also keeps a second node out of the same directory.
package state

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	fileName = "state.db"
	// formatVersion rises only with a change that an older node would misread.
	formatVersion             = "1"
	formatSection, versionKey = "format", "version"
	// lockWait gives a node that is stopping time to let go.
	lockWait = time.Second
)

// A File implements decent.Storage.
type File struct {
	db   *bolt.DB
	wake chan struct{}
	done chan struct{}

	writing sync.Mutex // keeps batches in order

	mu      sync.Mutex
	unsaved map[entry][]byte
	err     error // of the last write
}

type entry struct{ section, key string }

// Open opens the state in a directory, and makes both if they are missing.
func Open(dir string) (*File, error) {
	path := filepath.Join(dir, fileName)
	err := os.MkdirAll(dir, 0o700)
	f := &File{wake: make(chan struct{}, 1), done: make(chan struct{}), unsaved: map[entry][]byte{}}
	if err == nil {
		f.db, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: lockWait})
	}
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("another node is running with the state-dir %s; stop it, or give this one its own", dir)
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("this user may not write the state-dir %s; run with sudo, or set state-dir to a folder of your own", dir)
	case err != nil:
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if version, found := f.Load(formatSection)[versionKey]; found && string(version) != formatVersion {
		_ = f.db.Close() // nothing was written
		return nil, fmt.Errorf("%s has format %q, and this release reads %q; run the release that wrote it", path, version, formatVersion)
	}
	f.Put(formatSection, versionKey, []byte(formatVersion))
	go func() {
		defer close(f.done)
		for range f.wake {
			_ = f.Sync() // Err reports it, and the next write tries again
		}
	}()
	return f, nil
}

// Load returns everything in a section.
func (f *File) Load(section string) map[string][]byte {
	_ = f.Sync() // if that fails, the file is still the best there is
	values := map[string][]byte{}
	_ = f.db.View(func(tx *bolt.Tx) error { // fails only once closed
		bucket := tx.Bucket([]byte(section))
		if bucket == nil {
			return nil
		}
		return bucket.ForEach(func(key, value []byte) error {
			values[string(key)] = bytes.Clone(value)
			return nil
		})
	})
	return values
}

// Put sets a value, or deletes it if it is nil. It is written at once, but in the
// background, together with whatever else comes while the disk is busy.
func (f *File) Put(section, key string, value []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.unsaved == nil {
		return // closed
	}
	f.unsaved[entry{section, key}] = bytes.Clone(value)
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Sync writes all that was put.
func (f *File) Sync() error {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.mu.Lock()
	batch := maps.Clone(f.unsaved)
	clear(f.unsaved)
	f.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	err := f.db.Update(func(tx *bolt.Tx) error { return write(tx, batch) })
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err = err; err != nil && f.unsaved != nil {
		maps.Copy(batch, f.unsaved)
		f.unsaved = batch
	}
	return err
}

func write(tx *bolt.Tx, batch map[entry][]byte) error {
	for e, value := range batch {
		bucket, err := tx.CreateBucketIfNotExists([]byte(e.section))
		switch {
		case err != nil:
		case value == nil:
			err = bucket.Delete([]byte(e.key))
		default:
			err = bucket.Put([]byte(e.key), value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Err returns why the last write failed, or nil.
func (f *File) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err
}

// Close writes what is left, and releases the file.
func (f *File) Close() error {
	err := f.Sync()
	f.mu.Lock()
	f.unsaved = nil
	close(f.wake)
	f.mu.Unlock()
	<-f.done
	return errors.Join(err, f.db.Close())
}
