package state

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func fill(t *testing.T, change func(*File)) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "state")
	f, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	change(f)
	if err := f.Close(); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestWhatWasPutComesBackAndIsPrivate(t *testing.T) {
	dir := fill(t, func(f *File) {
		f.Put("members", "a", []byte{1})
		f.Put("members", "b", []byte{2})
		f.Put("members", "a", []byte{3})
		f.Put("members", "b", nil)
	})
	f, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	info, err := os.Stat(filepath.Join(dir, fileName))
	if got := fmt.Sprint(f.Load("members"), f.Load("other")); err != nil || got != "map[a:[3]] map[]" || info.Mode().Perm() != 0o600 {
		t.Errorf("got %s, in a file of mode %v, %v", got, info.Mode(), err)
	}
}

func TestAnotherFormatIsRefusedAndLeftAlone(t *testing.T) {
	dir := fill(t, func(f *File) { f.Put(formatSection, versionKey, []byte("99")) })
	for range 2 {
		if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), `has format "99"`) {
			t.Errorf("got %v", err)
		}
	}
}
