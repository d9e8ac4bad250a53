package state

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"maps"

	bolt "go.etcd.io/bbolt"
)

// bbolt has no checksums but on its meta pages. So each value is stored with one
// behind it, and their total shows whether a value has gone missing.

const (
	// formatVersion rises only with a change that an older node would misread.
	formatVersion = "2"
	// uncheckedFormat had no checksums.
	uncheckedFormat = "1"
	formatSection   = "format"
)

var (
	// versionEntry must be stored in this way by every later format.
	versionEntry = entry{formatSection, "version"}
	totalEntry   = entry{formatSection, "total"}
)

type entry struct{ section, key string }

// values is the contents of a file, or changes to it, in which nil deletes.
type values map[entry][]byte

func checksum(version string, e entry, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(fmt.Appendf(nil, "%s %q %q", version, e.section, e.key)), crc32.IEEETable, value)
}

func seal(version string, e entry, value []byte) []byte {
	return binary.BigEndian.AppendUint32(bytes.Clone(value), checksum(version, e, value))
}

func cutChecksum(stored []byte) (value []byte, sum uint32) {
	if len(stored) < crc32.Size {
		return nil, 0
	}
	end := len(stored) - crc32.Size
	return stored[:end], binary.BigEndian.Uint32(stored[end:])
}

// write applies changes, and keeps the total right.
func write(tx *bolt.Tx, changes values) error {
	format, err := tx.CreateBucketIfNotExists([]byte(formatSection))
	if err != nil {
		return err
	}
	_, total := cutChecksum(format.Get([]byte(totalEntry.key)))
	for e, value := range changes {
		bucket, err := tx.CreateBucketIfNotExists([]byte(e.section))
		if err != nil {
			return err
		}
		_, old := cutChecksum(bucket.Get([]byte(e.key)))
		if total -= old; value == nil {
			err = bucket.Delete([]byte(e.key))
		} else {
			total += checksum(formatVersion, e, value)
			err = bucket.Put([]byte(e.key), seal(formatVersion, e, value))
		}
		if err != nil {
			return err
		}
	}
	return format.Put([]byte(totalEntry.key), binary.BigEndian.AppendUint32(nil, total))
}

// contents is what could be read of a file.
type contents struct {
	values  values
	version string // empty if it cannot be read
	damaged bool
	// hasFreeList means that bbolt would read a page that was not checked.
	hasFreeList bool
}

func readContents(file io.ReaderAt, size int64) contents {
	commits := readCommits(file)
	if len(commits) == 0 {
		return contents{values: values{}, damaged: true}
	}
	c := verify(readTree(file, size, commits[0]))
	c.hasFreeList = commits[0].hasFreeList
	if len(commits) != 2 || commits[0].pageSize != commits[1].pageSize {
		c.damaged = true
	} else if c.damaged {
		// The commit before has its own copy of each page that the last one changed.
		earlier := verify(readTree(file, size, commits[1]))
		maps.Copy(earlier.values, c.values)
		if c.values = earlier.values; c.version == "" {
			c.version = earlier.version
		}
	}
	return c
}

// verify keeps the stored values whose checksums are right.
func verify(stored values, pagesSound bool) contents {
	c := contents{values: values{}, version: versionOf(stored[versionEntry])}
	var total uint32
	for e, sealed := range stored {
		switch value, sum := cutChecksum(sealed); {
		case e == totalEntry:
		case c.version == uncheckedFormat:
			c.values[e] = bytes.Clone(sealed)
		case value != nil && sum == checksum(formatVersion, e, value):
			c.values[e], total = bytes.Clone(value), total+sum
		default:
			c.damaged = true
		}
	}
	complete := c.version == uncheckedFormat || bytes.Equal(stored[totalEntry], binary.BigEndian.AppendUint32(nil, total))
	c.damaged = c.damaged || !pagesSound || !complete || c.version == ""
	return c
}

// versionOf tells a later format from a flipped bit by the checksum.
func versionOf(stored []byte) string {
	if string(stored) == uncheckedFormat {
		return uncheckedFormat
	}
	if version, sum := cutChecksum(stored); sum == checksum(string(version), versionEntry, version) {
		return string(version)
	}
	return ""
}
