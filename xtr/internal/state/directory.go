package state

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	fileName = "state.db"
	// draftName is a file being made, which becomes the state only when it is whole.
	draftName = fileName + ".new"
	// damagedPrefix is followed by a number.
	damagedPrefix = fileName + ".damaged-"
	// lockWait gives a node that is stopping time to let go.
	lockWait = time.Second
)

// Without a stored free list, each commit writes one page less.
var boltOptions = &bolt.Options{Timeout: lockWait, NoFreelistSync: true}

// A directory is a state directory, locked. The file's own lock would not do, since
// the file can be replaced.
type directory struct{ *os.File }

func openDirectory(path string) (directory, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return directory{}, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return directory{}, err
	}
	for start := time.Now(); ; time.Sleep(lockWait / 20) {
		if err = tryLock(dir); err == nil {
			return directory{dir}, nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) || time.Since(start) >= lockWait {
			return directory{}, errors.Join(err, dir.Close())
		}
	}
}

func (d directory) path(name string) string { return filepath.Join(d.Name(), name) }

func (d directory) read(name string) (contents, error) {
	file, err := os.Open(d.path(name))
	if err != nil {
		return contents{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return contents{}, err
	}
	if !info.Mode().IsRegular() {
		return contents{}, fmt.Errorf("%s is not a file; move it away", file.Name())
	}
	return readContents(file, info.Size()), nil
}

// prepare leaves a sound file of this format in the directory, and returns its values.
func (d directory) prepare() (values, error) {
	c, err := d.read(fileName)
	switch {
	case errors.Is(err, os.ErrNotExist):
		// A crash may have come just after a damaged file was set aside.
		if c, err = d.read(draftName); err == nil && !c.damaged && c.version == formatVersion && !c.hasFreeList {
			return c.values, d.adoptDraft()
		}
		c = contents{values: values{}}
	case err != nil:
		return nil, err
	case c.version != formatVersion && c.version != uncheckedFormat && c.version != "":
		return nil, fmt.Errorf("%s has format %q, and this release reads %q; run the release that wrote it", fileName, c.version, formatVersion)
	case c.version == formatVersion && !c.damaged && !c.hasFreeList:
		return c.values, nil
	}
	c.values[versionEntry] = []byte(formatVersion)
	if err := d.writeDraft(c.values); err != nil {
		_ = os.Remove(d.path(draftName)) // to give the room back
		return nil, err
	}
	if c.damaged {
		if err := os.Rename(d.path(fileName), d.damagedPath(d.lastDamaged()+1)); err != nil {
			return nil, err
		}
	}
	return c.values, d.adoptDraft()
}

func (d directory) writeDraft(all values) error {
	if err := os.Remove(d.path(draftName)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	db, err := bolt.Open(d.path(draftName), 0o600, boltOptions)
	if err != nil {
		return err
	}
	if err := db.Update(func(tx *bolt.Tx) error { return write(tx, all) }); err != nil {
		_ = db.Close() // the first error says more
		return err
	}
	return db.Close()
}

func (d directory) adoptDraft() error {
	if err := os.Rename(d.path(draftName), d.path(fileName)); err != nil {
		return err
	}
	_ = d.Sync() // not every file system can, and those have no better way
	return nil
}

func (d directory) damagedPath(number int) string {
	return d.path(damagedPrefix + strconv.Itoa(number))
}

// lastDamaged returns the highest number of a file that was set aside, or 0.
func (d directory) lastDamaged() int {
	files, _ := os.ReadDir(d.Name()) // it was opened for reading
	last := 0
	for _, file := range files {
		if suffix, found := strings.CutPrefix(file.Name(), damagedPrefix); found {
			if number, err := strconv.ParseInt(suffix, 10, 31); err == nil {
				last = max(last, int(number))
			}
		}
	}
	return last
}

// explain says what to do about a failure to use a directory.
func explain(dir string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.EWOULDBLOCK), errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("another node is running with the state-dir %s; stop it, or give this one its own", dir)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("this user may not write the state-dir %s; run with sudo, or set state-dir to a folder of your own", dir)
	case causedBy(err, syscall.ENOSPC), causedBy(err, syscall.EDQUOT):
		return fmt.Errorf("the disk of the state-dir %s is full; make room on it, or set state-dir to a folder on another", dir)
	case causedBy(err, syscall.EROFS):
		return fmt.Errorf("the state-dir %s is on a read-only disk; make that writable, or set state-dir to a folder on another", dir)
	default:
		return fmt.Errorf("the state-dir %s: %w", dir, err)
	}
}

// causedBy goes by the text, since that is all that bbolt keeps of an error in growing a file.
func causedBy(err error, cause syscall.Errno) bool {
	return strings.HasSuffix(err.Error(), cause.Error())
}
