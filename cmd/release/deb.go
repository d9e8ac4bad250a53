package main

import (
	"bytes"
	"compress/gzip"
	"crypto/md5"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed debian
var debian embed.FS

// placed says where the files of the debian folder go. The configuration is not among
// them: "decent up" writes it, so no upgrade can touch it.
var placed = map[string]string{
	"postinst":       "DEBIAN/postinst",
	"prerm":          "DEBIAN/prerm",
	"postrm":         "DEBIAN/postrm",
	"decent.service": "lib/systemd/system/decent.service",
	"decent.rules":   "usr/share/polkit-1/rules.d/60-decent.rules",
}

// printed is the files that decent prints itself, with the arguments for each.
var printed = map[string][]string{
	"usr/share/man/man8/decent.8.gz":                  {"manual"},
	"usr/share/bash-completion/completions/decent":    {"completion", "bash"},
	"usr/share/zsh/vendor-completions/_decent":        {"completion", "zsh"},
	"usr/share/fish/vendor_completions.d/decent.fish": {"completion", "fish"},
}

// contents is a package's files, by path.
type contents map[string][]byte

func (r *release) pack(deb, binary, arch string) (err error) {
	files := contents{}
	if files["usr/bin/decent"], err = os.ReadFile(binary); err != nil {
		return err
	}
	for name, path := range placed {
		if files[path], err = debian.ReadFile("debian/" + name); err != nil {
			return err
		}
	}
	if err := errors.Join(r.addPrinted(files), r.addManual(files), r.addControl(files, arch)); err != nil {
		return err
	}
	root := filepath.Join(r.scratch, arch)
	if err := files.write(root); err != nil {
		return err
	}
	_, err = r.run([]string{fmt.Sprint("SOURCE_DATE_EPOCH=", r.committed.Unix())}, "dpkg-deb", "--root-owner-group", "-Zgzip", "-z6", "--build", root, deb)
	return err
}

func (r *release) addPrinted(files contents) (err error) {
	native := filepath.Join(r.scratch, "decent")
	if err := r.compile(native, []string{"GOOS=", "GOARCH="}); err != nil {
		return err
	}
	for path, args := range printed {
		if files[path], err = r.run(nil, native, args...); err != nil {
			return err
		}
		if strings.HasSuffix(path, ".gz") {
			var packed bytes.Buffer
			w := gzip.NewWriter(&packed)
			_, _ = w.Write(files[path]) // a buffer takes all
			_ = w.Close()
			files[path] = packed.Bytes()
		}
	}
	return nil
}

func (r *release) addManual(files contents) error {
	source := os.DirFS(r.source)
	paths := []string{"README.md"}
	for _, pattern := range []string{"docs/*.*", "docs/*/*.toml"} {
		found, _ := fs.Glob(source, pattern) // the patterns are valid
		paths = append(paths, found...)
	}
	for _, path := range paths {
		text, err := fs.ReadFile(source, path)
		if err != nil {
			return err
		}
		files["usr/share/doc/decent/"+path] = text
	}
	return nil
}

func (r *release) addControl(files contents, arch string) error {
	var sums []byte
	size := 0
	for _, path := range slices.Sorted(maps.Keys(files)) {
		if !strings.HasPrefix(path, "DEBIAN/") {
			sums, size = fmt.Appendf(sums, "%x  %s\n", md5.Sum(files[path]), path), size+len(files[path])
		}
	}
	control, err := debian.ReadFile("debian/control")
	fields := strings.NewReplacer("$VERSION", r.version, "$ARCH", arch, "$SIZE", fmt.Sprint(size/1024))
	files["DEBIAN/control"], files["DEBIAN/md5sums"] = []byte(fields.Replace(string(control))), sums
	return err
}

// write gives modes that do not depend on the umask.
func (files contents) write(root string) error {
	for name, content := range files {
		path, mode := filepath.Join(root, name), os.FileMode(0o644)
		if name == "usr/bin/decent" || bytes.HasPrefix(content, []byte("#!")) {
			mode = 0o755
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, mode), os.Chmod(path, mode)); err != nil {
			return err
		}
	}
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			err = os.Chmod(path, 0o755)
		}
		return err
	})
}
