package state

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// use opens the state, and closes it afterwards.
func use(t testing.TB, dir string, with func(*File)) {
	t.Helper()
	f, err := Open(dir)
	check(t, err)
	defer func() { check(t, f.Close()) }()
	with(f)
}

func fill(t testing.TB, change func(*File)) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "state")
	use(t, dir, change)
	return dir
}

func fileIn(t testing.TB, dir string) []byte {
	t.Helper()
	raw, err := os.ReadFile(filepath.Join(dir, fileName))
	check(t, err)
	return raw
}

// writeAsIs makes a file as another release would.
func writeAsIs(t testing.TB, stored values) string {
	t.Helper()
	dir := t.TempDir()
	db, err := bolt.Open(filepath.Join(dir, fileName), 0o600, nil)
	check(t, err)
	check(t, db.Update(func(tx *bolt.Tx) error {
		for e, value := range stored {
			bucket, err := tx.CreateBucketIfNotExists([]byte(e.section))
			check(t, err)
			check(t, bucket.Put([]byte(e.key), value))
		}
		return nil
	}))
	check(t, db.Close())
	return dir
}

func TestWhatWasPutComesBackAndIsPrivate(t *testing.T) {
	dir := fill(t, func(f *File) {
		f.Put("members", "a", []byte{1})
		f.Put("members", "b", []byte{2})
		f.Put("members", "a", []byte{3})
		f.Put("members", "b", nil)
		f.Put("members", "c", []byte{})
	})
	use(t, dir, func(f *File) {
		info, err := os.Stat(filepath.Join(dir, fileName))
		check(t, err)
		if got := fmt.Sprint(f.Load("members"), f.Load("other")); got != "map[a:[3] c:[]] map[]" || info.Mode().Perm() != 0o600 {
			t.Errorf("got %s, in a file of mode %v", got, info.Mode())
		}
	})
}

func TestAnotherFormatIsRefusedAndLeftAlone(t *testing.T) {
	dir := writeAsIs(t, values{versionEntry: seal("99", versionEntry, []byte("99")), {"members", "a"}: {1}})
	before := fileIn(t, dir)
	for range 2 {
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), `has format "99"`) {
			t.Errorf("got %v", err)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) != 1 || !bytes.Equal(fileIn(t, dir), before) {
		t.Errorf("the directory has changed, and holds %v", files)
	}
}

func TestTheFirstFormatIsTakenOver(t *testing.T) {
	dir := writeAsIs(t, values{versionEntry: []byte(uncheckedFormat), {"members", "a"}: {1}})
	for range 2 {
		use(t, dir, func(f *File) {
			if got := fmt.Sprint(f.Load("members")); got != "map[a:[1]]" || f.Damaged() != "" {
				t.Errorf("got %s, with %q set aside", got, f.Damaged())
			}
		})
	}
}

func TestAValueThatHasNotChangedIsNotWritten(t *testing.T) {
	put := func(f *File) {
		f.Put("members", "a", []byte{1})
		f.Put("members", "never there", nil)
		check(t, f.Sync())
	}
	var before []byte
	dir := fill(t, func(f *File) {
		put(f)
		before = fileIn(t, f.dir.Name())
		put(f)
	})
	if use(t, dir, put); !bytes.Equal(fileIn(t, dir), before) {
		t.Error("the file has changed")
	}
}

// The sizes make bbolt split, join and chain its pages.
func TestNoFileThatBboltWritesIsTakenForDamaged(t *testing.T) {
	random, dir, want := rand.New(rand.NewPCG(1, 0)), t.TempDir(), map[string][]byte{}
	for round := range 60 {
		use(t, dir, func(f *File) {
			if got := f.Load("members"); f.Damaged() != "" || !maps.EqualFunc(got, want, bytes.Equal) {
				t.Fatalf("round %d: %d of %d values, with %q set aside", round, len(got), len(want), f.Damaged())
			}
			first, deleting := random.IntN(3000), round%20 >= 10
			for n := range random.IntN(3000) {
				key := fmt.Sprintf("%0100d", (first+n)%3000)
				if delete(want, key); !deleting {
					want[key] = make([]byte, random.IntN(1+1<<random.IntN(14)>>random.IntN(8)))
				}
				f.Put("members", key, want[key])
			}
		})
	}
}

func TestASecondNodeIsKeptOut(t *testing.T) {
	fill(t, func(f *File) {
		if _, err := Open(f.dir.Name()); err == nil || !strings.Contains(err.Error(), "another node is running") {
			t.Errorf("got %v", err)
		}
	})
}
