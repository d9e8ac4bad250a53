package state

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// childVariable holds a directory when a test runs as its own child.
const childVariable = "DECENT_STATE_TEST_DIR"

func child(t *testing.T, dir string) *exec.Cmd {
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
	cmd.Env = append(os.Environ(), childVariable+"="+dir)
	return cmd
}

// count saves rising numbers, and prints each once it is safe.
func count(t *testing.T, f *File) {
	n, _ := strconv.Atoi(string(f.Load("identity")["count"]))
	for range 100_000 {
		n++
		f.Put("members", strconv.Itoa(n), bytes.Repeat([]byte{byte(n)}, 300))
		f.Put("identity", "count", []byte(strconv.Itoa(n)))
		check(t, f.Sync())
		fmt.Println(n)
	}
}

func TestAKillAtAnyMomentLosesNothingThatWasSynced(t *testing.T) {
	if dir := os.Getenv(childVariable); dir != "" {
		fmt.Println(0)
		use(t, dir, func(f *File) { count(t, f) })
		return
	}
	random := rand.New(rand.NewPCG(1, 0))
	var dir string
	var synced int
	for round := range 60 {
		if round%4 == 0 { // so that some die while they make the file
			dir, synced = t.TempDir(), 0
		}
		cmd := child(t, dir)
		out, err := cmd.StdoutPipe()
		check(t, err)
		check(t, cmd.Start())
		lines := bufio.NewScanner(out)
		for skip := round % 4 * 3; lines.Scan(); skip-- {
			n, err := strconv.Atoi(lines.Text())
			check(t, err)
			if synced = max(synced, n); skip == 0 {
				time.Sleep(time.Duration(random.Int64N(int64(5 * time.Millisecond))))
				check(t, cmd.Process.Kill())
			}
		}
		if err := cmd.Wait(); !strings.Contains(fmt.Sprint(err), "killed") {
			t.Fatalf("the process ended with %v", err)
		}
		use(t, dir, func(f *File) {
			saved, _ := strconv.Atoi(string(f.Load("identity")["count"]))
			if members := len(f.Load("members")); saved < synced || members < saved || f.Damaged() != "" {
				t.Fatalf("round %d: %d were synced; the count is %d, with %d members and %q set aside", round, synced, saved, members, f.Damaged())
			}
		})
	}
}

// onSmallDisk runs the test in a child with a mount namespace, and a tmpfs, of its own.
func onSmallDisk(t *testing.T, test func(disk string)) {
	if disk := os.Getenv(childVariable); disk != "" {
		check(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=1m"))
		test(disk)
		return
	}
	cmd := child(t, t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS} // which also makes all mounts private
	out, err := cmd.CombinedOutput()
	if errors.Is(err, os.ErrPermission) && os.Getenv("CI") != "true" {
		t.Skip("this test needs root, for a mount namespace")
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func fillUp(t *testing.T, disk string) (makeRoom func()) {
	ballast := filepath.Join(disk, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 2<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk did not fill up: %v", err)
	}
	return func() { check(t, os.Remove(ballast)) }
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want %q", err, want)
	}
}

func TestAFullDiskAtTheStartIsNamedAndHarmsNothing(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		fresh, sound, damaged := filepath.Join(disk, "fresh"), filepath.Join(disk, "sound"), filepath.Join(disk, "damaged")
		use(t, sound, func(f *File) { f.Put("identity", "nonce", []byte{1}) })
		check(t, os.Mkdir(damaged, 0o700))
		check(t, os.WriteFile(filepath.Join(damaged, fileName), []byte("garbage"), 0o600))
		makeRoom := fillUp(t, disk)
		for _, dir := range []string{fresh, damaged} {
			_, err := Open(dir)
			wantError(t, err, "the disk of the state-dir "+dir+" is full")
		}
		use(t, sound, func(f *File) { f.Put("identity", "nonce", []byte{2}) }) // the file has room within it
		makeRoom()
		for dir, want := range map[string]string{fresh: "", sound: "", damaged: "garbage"} {
			use(t, dir, func(f *File) {
				if got, _ := os.ReadFile(f.Damaged()); string(got) != want {
					t.Errorf("%s: %q was set aside, want %q", dir, got, want)
				}
			})
		}
	})
}

func TestWhatAFullDiskRefusedIsSavedOnceThereIsRoom(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		long := make([]byte, 200_000)
		use(t, disk, func(f *File) {
			makeRoom := fillUp(t, disk)
			f.Put("members", "a", long)
			wantError(t, f.Sync(), "is full")
			wantError(t, f.Err(), "is full")
			if len(f.Load("members")) != 1 {
				t.Error("the value is gone from memory")
			}
			time.Sleep(100 * time.Millisecond) // for the attempt in the background to fail too
			makeRoom()
			for start := time.Now(); f.Err() != nil; time.Sleep(50 * time.Millisecond) {
				if time.Since(start) > 10*retryInterval {
					t.Fatal(f.Err())
				}
			}
		})
		use(t, disk, func(f *File) {
			if !bytes.Equal(f.Load("members")["a"], long) || f.Damaged() != "" {
				t.Errorf("the value is lost, with %q set aside", f.Damaged())
			}
		})
	})
}

func TestAReadOnlyDiskIsNamed(t *testing.T) {
	onSmallDisk(t, func(disk string) {
		used := filepath.Join(disk, "used")
		use(t, used, func(*File) {})
		check(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
		for _, dir := range []string{disk, used, filepath.Join(disk, "missing")} {
			_, err := Open(dir)
			wantError(t, err, "the state-dir "+dir+" is on a read-only disk")
		}
	})
}
