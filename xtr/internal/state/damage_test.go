package state

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// sample returns a file with small sections, one of several pages and a long value,
// and what it holds. Its last commit changed one value.
func sample(t testing.TB) (raw []byte, held values) {
	dir := fill(t, func(f *File) {
		f.writing.Lock() // so that all is one commit
		f.Put("identity", "xtr-id", []byte("0123456789abcdef"))
		f.Put("groups", "long", bytes.Repeat([]byte{7}, 5000))
		for n := range 150 {
			f.Put("members", fmt.Sprint("192.0.2.", n), fmt.Append(nil, "2001:db8::", n))
		}
		f.writing.Unlock()
		check(t, f.Sync())
		f.Put("identity", "nonce", []byte{1})
		held = maps.Clone(f.current)
	})
	return fileIn(t, dir), held
}

func equal(a, b values) bool { return maps.EqualFunc(a, b, bytes.Equal) }

// startFrom opens a file of any contents, and checks what must always hold: it is
// set aside whole or not at all, and the state can be written and read again.
func startFrom(t *testing.T, raw []byte) (found values, setAside bool) {
	t.Helper()
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, fileName), raw, 0o600))
	var damaged string
	var written values
	use(t, dir, func(f *File) {
		found, damaged = maps.Clone(f.current), f.Damaged()
		for e := range found {
			if e.section != formatSection && len(e.key)%2 == 0 {
				f.Put(e.section, e.key, nil)
			}
		}
		f.Put("members", "new", []byte{1})
		written = maps.Clone(f.current)
	})
	if kept, _ := os.ReadFile(damaged); damaged != "" && !bytes.Equal(kept, raw) {
		t.Fatalf("%s is not the file as it was", damaged)
	}
	use(t, dir, func(f *File) {
		if !equal(f.current, written) || f.Damaged() != damaged {
			t.Fatalf("the next start has %d of %d values, with %q set aside", len(f.current), len(written), f.Damaged())
		}
	})
	return found, damaged != ""
}

// wantTrue fails if a value is wrong, or is lost without a report.
func wantTrue(t *testing.T, what string, found, held values, damaged bool) {
	t.Helper()
	for e, value := range found {
		if !same(held[e], value) {
			t.Fatalf("%s: %v is %x, and was %x", what, e, value, held[e])
		}
	}
	if !damaged && len(found) != len(held) {
		t.Fatalf("%s: %d of %d values are left, and no damage was noticed", what, len(found), len(held))
	}
}

func TestNoFlippedBitChangesAValueOrLosesOneUnnoticed(t *testing.T) {
	raw, held := sample(t)
	for at := range raw {
		// The start of a page has its header and its first elements.
		if offset := at % os.Getpagesize(); offset >= 100 && (raw[at] == 0 || at%23 != 0) {
			continue
		}
		changed := slices.Clone(raw)
		changed[at] ^= 1 << ((at + at/os.Getpagesize()) % 8)
		c := readContents(bytes.NewReader(changed), int64(len(changed)))
		wantTrue(t, fmt.Sprint("byte ", at), c.values, held, c.damaged)
		if c.version != formatVersion {
			t.Fatalf("byte %d: the format is taken for %q", at, c.version)
		}
	}
}

func TestADamagedFileIsSetAsideAndSalvaged(t *testing.T) {
	raw, held := sample(t)
	page, garbage := os.Getpagesize(), make([]byte, len(raw))
	_, _ = rand.NewChaCha8([32]byte{}).Read(garbage) // never fails
	commits := readCommits(bytes.NewReader(raw))
	overwritten := func(id uint64) []byte {
		return slices.Concat(raw[:int(id)*page], garbage[:page], raw[int(id+1)*page:])
	}
	for name, c := range map[string]struct {
		file []byte
		lost int
	}{
		"empty":            {nil, len(held) - 1}, // the version is written anew
		"text":             {[]byte("not a database\n"), len(held) - 1},
		"garbage":          {garbage, len(held) - 1},
		"only its metas":   {raw[:2*page], len(held) - 1},
		"no last page":     {raw[:int(commits[0].pages-1)*page], -1},
		"one wrong value":  {bytes.ReplaceAll(raw, []byte("2001:db8::149"), []byte("2001:db8::148")), 1},
		"the newer meta":   {overwritten(commits[0].number % 2), 1},
		"the older meta":   {overwritten(commits[1].number % 2), 0},
		"the root's page":  {overwritten(commits[0].root), 1},
		"a bucket renamed": {bytes.ReplaceAll(raw, []byte("groups"), []byte("groupt")), 1},
	} {
		found, setAside := startFrom(t, c.file)
		wantTrue(t, name, found, held, setAside)
		if lost := len(held) - len(found); !setAside || c.lost >= 0 && lost != c.lost {
			t.Errorf("%s: set aside: %v; %d values are lost, want %d", name, setAside, lost, c.lost)
		}
	}
}

func TestEveryTruncationStarts(t *testing.T) {
	raw, held := sample(t)
	for length := 0; length < len(raw); length += len(raw)/30 + 1 {
		found, setAside := startFrom(t, raw[:length])
		wantTrue(t, fmt.Sprint(length, " bytes"), found, held, setAside)
	}
}

func TestAFileThatWasSetAsideIsNeverOverwrittenAndIsReportedUntilRemoved(t *testing.T) {
	dir := t.TempDir()
	for _, text := range []string{"first", "second"} {
		check(t, os.WriteFile(filepath.Join(dir, fileName), []byte(text), 0o600))
		use(t, dir, func(*File) {})
	}
	use(t, dir, func(f *File) {
		for _, want := range []string{"second", "first"} {
			if got, err := os.ReadFile(f.Damaged()); string(got) != want {
				t.Fatalf("got %q, %v; want %q", got, err, want)
			}
			check(t, os.Remove(f.Damaged()))
		}
		if f.Damaged() != "" {
			t.Errorf("%s is still reported", f.Damaged())
		}
	})
}

func TestACrashInTheMiddleOfSalvagingLosesNothing(t *testing.T) {
	raw, held := sample(t)
	damaged := slices.Concat(raw[:pageHeaderSize], []byte("x"), raw[pageHeaderSize+1:])
	salvaged, _ := startFrom(t, damaged)
	for name, c := range map[string]struct {
		files map[string][]byte
		want  values
	}{
		"half a draft":    {map[string][]byte{fileName: damaged, draftName: raw[:5000]}, salvaged},
		"between renames": {map[string][]byte{damagedPrefix + "1": damaged, draftName: raw}, held},
	} {
		dir := t.TempDir()
		for file, contents := range c.files {
			check(t, os.WriteFile(filepath.Join(dir, file), contents, 0o600))
		}
		use(t, dir, func(f *File) {
			if !equal(f.current, c.want) || f.Damaged() == "" {
				t.Errorf("%s: %d of %d values, with %q set aside", name, len(f.current), len(c.want), f.Damaged())
			}
		})
	}
}

func TestAFileThatIsChangedUnderARunningNodeIsWrittenAgain(t *testing.T) {
	other, _ := sample(t)
	for name, c := range map[string]struct {
		change   func(path string) error
		setAside bool
	}{
		"removed":     {os.Remove, false},
		"truncated":   {func(path string) error { return os.Truncate(path, 100) }, true},
		"copied over": {func(path string) error { return os.WriteFile(path, other, 0o600) }, false},
	} {
		dir := fill(t, func(f *File) {
			f.Put("members", "a", []byte{1})
			check(t, f.Sync())
			check(t, c.change(f.dir.path(fileName)))
			f.Put("members", "b", []byte{2})
		})
		use(t, dir, func(f *File) {
			if got := fmt.Sprint(f.Load("members")); got != "map[a:[1] b:[2]]" || (f.Damaged() != "") != c.setAside {
				t.Errorf("%s: got %s, with %q set aside", name, got, f.Damaged())
			}
		})
	}
}

// A whole file is too long to mutate well, so the input is damage to one: for each
// three bytes, a place and what to flip there.
func FuzzDamagedFile(f *testing.F) {
	raw, held := sample(f)
	f.Add([]byte{}, uint16(0))
	f.Add([]byte{0, 16, 1}, uint16(100))
	for page := 2; page < len(raw)/os.Getpagesize(); page++ {
		f.Add([]byte{byte(page * os.Getpagesize() >> 8), byte(page), 1}, uint16(0))
	}
	f.Fuzz(func(t *testing.T, flips []byte, cut uint16) {
		changed := slices.Clone(raw)
		for ; len(flips) >= 3; flips = flips[3:] {
			changed[(int(flips[0])<<8|int(flips[1]))%len(raw)] ^= flips[2]
		}
		found, setAside := startFrom(t, changed[:len(raw)-int(cut)%len(raw)])
		wantTrue(t, "the file", found, held, setAside)
	})
}

// Any bytes may stand where the root's page should be.
func FuzzPage(f *testing.F) {
	for _, stored := range []values{{}, {{"members", "a"}: {1}}} {
		stored[versionEntry] = []byte(uncheckedFormat)
		raw := fileIn(f, writeAsIs(f, stored))
		root := readCommits(bytes.NewReader(raw))[0].root
		f.Add(raw[int(root)*os.Getpagesize():][:200])
	}
	raw, _ := sample(f)
	at := int(readCommits(bytes.NewReader(raw))[0].root) * os.Getpagesize()
	f.Add(raw[at:][:500])
	f.Fuzz(func(t *testing.T, page []byte) {
		changed := slices.Clone(raw)
		copy(changed[at:], page)
		startFrom(t, changed)
	})
}
