package state

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"io"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// This file reads bbolt's pages without bbolt, which trusts them: on a damaged file
// it may fault, loop for ever, or panic in a goroutine of its own. It is only ever
// given a file in which this reader found nothing wrong.
//
//	page:    | ID 8 | kind 2 | count 2 | further pages 4 | elements, then their keys and values |
//	branch:  | offset 4 | key size 4 | child page 8 |
//	leaf:    | is a bucket 4 | offset 4 | key size 4 | value size 4 |
//	bucket:  | root page 8 | sequence 8 | the page itself, if the root is 0 |
//	meta:    | magic 4 | version 4 | page size 4 | flags 4 | bucket 16 | free list 8 | pages 8 | commit 8 | FNV-1a 8 |

var native = binary.NativeEndian

const (
	pageHeaderSize, elementSize, bucketHeaderSize, metaSize = 16, 16, 16, 64

	branchPage, leafPage     = 1, 2
	boltMagic, boltVersion   = 0xed0cdaed, 2
	minPageSize, maxPageSize = 1 << 10, 1 << 16
	noFreeList               = 1<<64 - 1
)

// A commit is what a meta page says. A file has its last two.
type commit struct {
	number, root, pageSize, pages uint64
	hasFreeList                   bool
}

// readCommits returns the commits that are intact, the newest first.
func readCommits(file io.ReaderAt) []commit {
	var commits []commit
	if first, ok := readCommit(file, 0); ok {
		commits = append(commits, first)
	}
	for size := uint64(minPageSize); size <= maxPageSize; size *= 2 {
		if second, ok := readCommit(file, size); ok && second.pageSize == size {
			commits = append(commits, second)
		}
	}
	slices.SortStableFunc(commits, func(a, b commit) int { return cmp.Compare(b.number, a.number) })
	return commits
}

func readCommit(file io.ReaderAt, offset uint64) (commit, bool) {
	meta := make([]byte, metaSize)
	_, err := file.ReadAt(meta, int64(offset)+pageHeaderSize)
	sum := fnv.New64a()
	sum.Write(meta[:metaSize-8])
	c := commit{
		pageSize: uint64(native.Uint32(meta[8:])), root: native.Uint64(meta[16:]), hasFreeList: native.Uint64(meta[32:]) != noFreeList,
		pages: native.Uint64(meta[40:]), number: native.Uint64(meta[48:]),
	}
	return c, err == nil && native.Uint32(meta) == boltMagic && native.Uint32(meta[4:]) == boltVersion &&
		native.Uint64(meta[metaSize-8:]) == sum.Sum64() && c.pageSize >= minPageSize && c.pageSize <= maxPageSize
}

// A treeReader goes on past damage, to find all that is left.
type treeReader struct {
	file            io.ReaderAt
	pageSize, pages uint64
	visited         map[uint64]bool
	damaged         bool
}

type element struct {
	key, value []byte
	child      uint64 // in a branch
	isBucket   bool
}

// readTree returns a commit's values as they are stored, and whether its pages are in order.
func readTree(file io.ReaderAt, size int64, c commit) (found values, sound bool) {
	r := treeReader{file: file, pageSize: c.pageSize, pages: min(c.pages, uint64(size)/c.pageSize), visited: map[uint64]bool{}}
	r.expect(r.pages == c.pages)
	found = values{}
	for _, bucket := range r.leaves(r.page(c.root)) {
		if r.expect(bucket.isBucket); !r.expect(len(bucket.value) >= bucketHeaderSize) {
			continue
		}
		page := bucket.value[bucketHeaderSize:]
		if root := native.Uint64(bucket.value); len(page) == 0 {
			page = r.page(root)
		} else {
			r.expect(root == 0 && len(page) >= pageHeaderSize && native.Uint16(page[8:]) == leafPage)
		}
		for _, e := range r.leaves(page) {
			r.expect(!e.isBucket)
			found[entry{string(bucket.key), string(e.key)}] = e.value
		}
	}
	return found, !r.damaged
}

func (r *treeReader) expect(holds bool) bool {
	r.damaged = r.damaged || !holds
	return holds
}

// page returns a page with those that continue it, or nil.
func (r *treeReader) page(id uint64) []byte {
	const firstAfterMetas = 2
	if !r.expect(id >= firstAfterMetas && id < r.pages && !r.visited[id]) {
		return nil
	}
	r.visited[id] = true
	page := r.read(id, 1)
	r.expect(native.Uint64(page) == id)
	further := uint64(native.Uint32(page[12:]))
	if further == 0 || !r.expect(further < r.pages-id) {
		return page
	}
	// Only the last element can tell whether the page is really that long.
	whole := r.read(id, 1+further)
	if _, end := r.elements(whole); !r.expect(end > further*r.pageSize) {
		return page
	}
	for next := id + 1; next <= id+further; next++ {
		r.expect(!r.visited[next])
		r.visited[next] = true
	}
	return whole
}

func (r *treeReader) read(id, count uint64) []byte {
	pages := make([]byte, count*r.pageSize)
	_, err := r.file.ReadAt(pages, int64(id*r.pageSize))
	r.expect(err == nil) // a bad sector reads as zeros
	return pages
}

// leaves returns the elements of all leaves under a page.
func (r *treeReader) leaves(page []byte) []element {
	if !r.expect(len(page) >= pageHeaderSize) {
		return nil
	}
	all, _ := r.elements(page)
	if kind := native.Uint16(page[8:]); kind == branchPage {
		branches := all
		all = nil
		r.expect(len(branches) > 0)
		for _, branch := range branches {
			below := r.leaves(r.page(branch.child))
			r.expect(len(below) > 0 && bytes.Equal(below[0].key, branch.key))
			all = append(all, below...)
		}
	} else {
		r.expect(kind == leafPage)
	}
	for i := 1; i < len(all); i++ {
		r.expect(bytes.Compare(all[i-1].key, all[i].key) < 0)
	}
	return all
}

// elements returns those that lie within a page, and where the last one ends.
func (r *treeReader) elements(page []byte) (all []element, end uint64) {
	isBranch, count := native.Uint16(page[8:]) == branchPage, uint64(native.Uint16(page[10:]))
	end = pageHeaderSize + count*elementSize
	for at := uint64(pageHeaderSize); count > 0 && r.expect(at+elementSize <= uint64(len(page))); at, count = at+elementSize, count-1 {
		word := func(i uint64) uint64 { return uint64(native.Uint32(page[at+4*i:])) }
		e, start, keySize, valueSize := element{isBucket: word(0) == 1}, at+word(1), word(2), word(3)
		if isBranch {
			e, start, keySize, valueSize = element{child: native.Uint64(page[at+8:])}, at+word(0), word(1), 0
		}
		r.expect(start == end && (isBranch || word(0) <= 1))
		if r.expect(keySize > 0 && keySize <= bolt.MaxKeySize && start+keySize+valueSize <= uint64(len(page))) {
			end = start + keySize + valueSize
			e.key, e.value = page[start:start+keySize], page[start+keySize:end]
		} else if !isBranch { // a child can do without its key
			continue
		}
		all = append(all, e)
	}
	return all, end
}
