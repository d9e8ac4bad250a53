package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/lisp-decent/lisp-decent/cmd/internal/token"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// This file writes configuration files, and adds to them.

type newFile struct {
	name, stateDir string
	token.Invitation
	adminKey string
}

// tomlText is a file being written. A key with an empty value is left out.
type tomlText struct{ strings.Builder }

func (t *tomlText) line(format string, args ...any) { fmt.Fprintf(t, format+"\n", args...) }

func (t *tomlText) text(key, value string) {
	if value != "" {
		t.line("%s = %q", key, value)
	}
}

func (t *tomlText) number(key string, value int) {
	if value != 0 {
		t.line("%s = %d", key, value)
	}
}

func writeList[T any](t *tomlText, key string, values []T) {
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, strconv.Quote(fmt.Sprint(value)))
	}
	if quoted != nil {
		t.line("%s = [%s]", key, strings.Join(quoted, ", "))
	}
}

func (f newFile) text() string {
	t := new(tomlText)
	t.line("# This file holds secrets, and is this node's identity. Do not copy it to another machine.")
	t.text("name", f.name)
	t.text("network", f.Network)
	t.text("state-dir", f.stateDir)
	t.text("key", f.Key)
	t.number("key-id", f.KeyID)
	writeList(t, "eids", f.EIDs)
	writeList(t, "overlay", f.Overlay)
	if f.Clear {
		t.line("\n[tunnel]\nencryption = \"off\"")
	}
	if p := f.Push; p != nil {
		t.line("\n[push]")
		t.text("group", p.Group)
		if writeList(t, "seeds", p.Seeds); p.Multicast {
			t.text("transport", string(xtr.TransportMulticast))
		}
	}
	if p := f.Pull; p != nil {
		t.pull(p)
	}
	t.line("\n[community]")
	if writeList(t, "admins", f.Admins); f.CryptoPrefix.IsValid() {
		t.text("crypto-prefix", f.CryptoPrefix.String())
	}
	t.text("node-key", f.NodeKey)
	t.text("grant", f.Grant)
	t.text("admin-key", f.adminKey)
	return t.String()
}

func (t *tomlText) pull(p *token.Pull) {
	t.line("\n[pull]")
	t.text("suffix", p.Suffix)
	t.number("modulus", p.Modulus)
	t.text("hash", p.Hash)
	t.number("hash-mask", p.HashMask)
	for _, within := range slices.SortedFunc(maps.Keys(p.LookupLengths), wire.EID.Compare) {
		t.line("lookup-lengths.%q = %d", within, p.LookupLengths[within])
	}
	if writeList(t, "dns-servers", p.DNSServers); p.DNSSEC {
		t.line("dnssec = true")
	}
	var servers []string
	for _, addrs := range p.Servers {
		servers = append(servers, strings.Trim(fmt.Sprint(addrs), "[]"))
	}
	writeList(t, "servers", servers)
	t.number("replicas", p.Replicas)
}

// createConfig writes a file that only its owner can read. It appears whole and valid,
// or not at all, and never in place of another.
func createConfig(path, text string) error {
	dir := filepath.Dir(path)
	err := os.MkdirAll(dir, 0o755)
	var draft *os.File
	if err == nil {
		draft, err = os.CreateTemp(dir, ".decent-*.toml")
	}
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("this user may not write %s; run with sudo, or name another file with -c", path)
	}
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	_, err = draft.WriteString(text)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if _, err := xtr.LoadConfig(draft.Name()); err != nil {
		return errors.New(strings.ReplaceAll(err.Error(), draft.Name(), "the new configuration"))
	}
	if err = os.Link(draft.Name(), path); err != nil && !errors.Is(err, os.ErrExist) { // some file systems have no links
		err = os.Rename(draft.Name(), path)
	}
	return err
}

// amendConfig adds to a file the sections that amend returns. The file is locked
// meanwhile, so that two invitations cannot get one address.
func amendConfig(path string, amend func(xtr.Config) (string, error)) error {
	file, err := lockedfile.OpenFile(path, os.O_RDWR|os.O_APPEND, 0)
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("this user may not change %s; run with sudo", path)
	}
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf(`the configuration %w: %s; make a network with "decent up --new" first`, os.ErrNotExist, path)
	}
	if err != nil {
		return err
	}
	defer file.Close()
	before, err := io.ReadAll(file)
	if err != nil {
		return err
	}
	if bytes.IndexByte(before, 0) >= 0 {
		return fmt.Errorf("%s cannot be added to, since it is not UTF-8; save it as UTF-8", path)
	}
	config, err := xtr.LoadConfig(path)
	if err != nil {
		return err
	}
	sections, err := amend(config)
	if err != nil || sections == "" {
		return err
	}
	if _, err = file.WriteString("\n" + sections); err == nil {
		_, err = xtr.LoadConfig(path)
	}
	if err != nil {
		return errors.Join(err, file.Truncate(int64(len(before))))
	}
	return file.Sync()
}
