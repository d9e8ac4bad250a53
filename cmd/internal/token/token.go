// Package token is the text with which one node joins a community.
package token

import (
	"bytes"
	"compress/zlib"
	"encoding/base32"
	"encoding/json"
	"errors"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A token is this prefix, and then JSON, compressed with zlib, in base32. It has only
// letters and digits, so whatever else a mail program puts in can be taken out.
const (
	prefix  = "decent1"
	maxSize = 1 << 16
)

var (
	alphabet = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)
	// Quoted-printable text has white space in hexadecimal.
	noise = regexp.MustCompile(`=(09|0a|0d|20|c2=a0)|[^a-z0-9]`)
)

// An Invitation is all that a node needs to know. Its texts are values of the
// configuration file. Fields that a later release adds are skipped.
type Invitation struct {
	Network string     `json:"network,omitempty"`
	Key     string     `json:"key"`
	KeyID   int        `json:"key_id,omitempty"`
	Overlay []wire.EID `json:"overlay"`
	EIDs    []wire.EID `json:"eids"`
	Clear   bool       `json:"clear,omitempty"` // encryption is off

	Admins       []string     `json:"admins"`
	CryptoPrefix netip.Prefix `json:"crypto_prefix,omitzero"`
	NodeKey      string       `json:"node_key"`
	Grant        string       `json:"grant"`

	Push *Push `json:"push,omitempty"`
	Pull *Pull `json:"pull,omitempty"`
}

// Push is a seed-group.
type Push struct {
	Group     string   `json:"group"`
	Seeds     []string `json:"seeds"`
	Multicast bool     `json:"multicast,omitempty"`
}

// Pull is a pull system.
type Pull struct {
	Suffix        string           `json:"suffix"`
	Modulus       int              `json:"modulus,omitempty"`
	Hash          string           `json:"hash,omitempty"`
	HashMask      int              `json:"hash_mask,omitempty"`
	LookupLengths map[wire.EID]int `json:"lookup_lengths,omitempty"`
	DNSServers    []netip.AddrPort `json:"dns_servers,omitempty"`
	DNSSEC        bool             `json:"dnssec,omitempty"`
	Servers       [][]netip.Addr   `json:"servers,omitempty"`
	Replicas      int              `json:"replicas,omitempty"`
}

// Token returns the invitation as one word.
func (inv Invitation) Token() (string, error) {
	var packed bytes.Buffer
	w := zlib.NewWriter(&packed)
	if err := errors.Join(json.NewEncoder(w).Encode(inv), w.Close()); err != nil {
		return "", err
	}
	packed.Write(make([]byte, (5-packed.Len()%5)%5)) // whole groups, so that text behind it does no harm
	return prefix + alphabet.EncodeToString(packed.Bytes()), nil
}

// Parse finds a token in text. It may be wrapped, quoted, or have other text around it.
// No error quotes it.
func Parse(text string) (inv Invitation, err error) {
	text = noise.ReplaceAllString(strings.ToLower(text), "")
	if !strings.Contains(text, prefix) {
		if regexp.MustCompile(`decent[2-9][a-z2-7]{100}`).MatchString(text) {
			return inv, errors.New("this token is from a later release; install that one")
		}
		return inv, errors.New(`this is not a token; give what "decent invite" printed, which starts with "` + prefix + `"`)
	}
	document, err := unpackLast(strings.Split(text, prefix)[1:])
	if err != nil || json.Unmarshal(document, &inv) != nil || (inv.Push == nil) == (inv.Pull == nil) {
		return Invitation{}, errors.New("the token is cut short or has a wrong character; copy all of it again")
	}
	return inv, nil
}

// unpackLast passes over what only has the prefix, as "decent 1.2" does.
func unpackLast(candidates []string) ([]byte, error) {
	for _, text := range slices.Backward(candidates) {
		packed, _ := alphabet.DecodeString(text) // it stops at the first character that is not of the token
		if r, err := zlib.NewReader(bytes.NewReader(packed)); err == nil {
			return io.ReadAll(io.LimitReader(r, maxSize))
		}
	}
	return nil, zlib.ErrHeader
}
