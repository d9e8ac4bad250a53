package trust

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// This file has the EIDs that follow from a key (draft-ietf-lisp-ecdsa-auth §4 to §6).
// They are in instance-ID 0, under an IPv6 prefix whose length is a multiple of 16.

// HashEIDPrefix starts the name of every Hash-EID.
const HashEIDPrefix = "hash-"

// CryptoEID returns the address under a prefix that only this key can claim.
func (k PublicKey) CryptoEID(prefix netip.Prefix) netip.Addr { return cryptoEID(k.der(), prefix) }

func (k PublicKey) der() []byte {
	der, _ := x509.MarshalPKIXPublicKey(k.ecdsa()) // a key in use is on the curve
	return der
}

func cryptoEID(der []byte, prefix netip.Prefix) netip.Addr {
	addr, fixed := prefix.Addr().As16(), prefix.Bits()/8
	sum := sha256.Sum256(slices.Concat(make([]byte, 4), addr[:fixed], der))
	copy(addr[fixed:], sum[:])
	return netip.AddrFrom16(addr)
}

func hashEID(der []byte, prefix netip.Prefix) wire.EID {
	var groups []string
	for group := range slices.Chunk(cryptoEID(der, prefix).AsSlice()[prefix.Bits()/8:], 2) {
		groups = append(groups, hex.EncodeToString(group))
	}
	return wire.NameEID(0, HashEIDPrefix+strings.Join(groups, ":"))
}

type publicKeyRLOC struct {
	Key []byte `json:"public-key"`
}

// HashRecord returns the mapping under which anyone can look the key up.
func (k PublicKey) HashRecord(prefix netip.Prefix, ttl wire.TTL) wire.Record {
	document, _ := json.Marshal(publicKeyRLOC{k.der()}) // bytes always encode
	locator := wire.Locator{Priority: wire.Unusable, MulticastPriority: wire.Unusable, Address: wire.JSON{Document: document}}
	return wire.Record{EID: hashEID(k.der(), prefix), TTL: ttl, Locators: []wire.Locator{locator}}
}

// IsHashEID reports whether an EID has the form of a Hash-EID.
func IsHashEID(eid wire.EID) bool {
	return eid.Instance() == 0 && strings.HasPrefix(eid.Name(), HashEIDPrefix)
}

// IsHashRecord reports whether a record holds nothing but the key that its Hash-EID
// is the hash of. Such a record needs no signature, whoever registers it.
func IsHashRecord(rec wire.Record, prefix netip.Prefix) bool {
	if len(rec.Locators) != 1 || !prefix.IsValid() {
		return false
	}
	var rloc publicKeyRLOC
	carried, _ := rec.Locators[0].Address.(wire.JSON)
	if json.Unmarshal(carried.Document, &rloc) != nil || carried.Address != nil {
		return false
	}
	key, _ := x509.ParsePKIXPublicKey(rloc.Key) // nil if it is not one
	_, isECDSA := key.(*ecdsa.PublicKey)
	return isECDSA && hashEID(rloc.Key, prefix) == rec.EID
}
