package trust

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"net/netip"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A seal follows a control message, and says who sent it, to whom and when. LISP
// has no such field for a Map-Request, and LISP-SEC covers only a request's nonce.
//
//	| message | key hint (4) | xTR-ID (16) | stamp (8) | addressee (4) |
//	| fields: type (1), length (2), value | MAC (16) | seal length (2) | "seal" |
//
// The MAC covers all before it, and a signature all before its own field, which
// comes last. Both also cover the message's length, or the seal's could be altered to
// pass the end of the message off as a seal. Unknown fields are skipped.
const (
	sealMark     = "seal"
	sealHeadSize = 4 + 16 + 8 + 4
	sealMACSize  = 16
	sealTailSize = sealMACSize + 2 + len(sealMark)

	fieldHeadSize   = 3
	fieldDigest     = 1 // of the revocations that the sender knows
	fieldCredential = 2
	fieldSignature  = 3
)

// The ways in which a seal can fail.
var (
	ErrWrongKey  = errors.New("sealed under another key")
	ErrNotMember = errors.New("not signed with a key that an admin has granted")
	// ErrStranger is for a seal that leaves out a credential which is not known here.
	ErrStranger = errors.New("signed with an unknown key")
	ErrRevoked  = errors.New("signed with a revoked key")
)

// An Addressee stands for the address to which a message was sent, so that it
// cannot be replayed to another node.
type Addressee uint32

// AddresseeOf returns that of an address.
func AddresseeOf(addr netip.Addr) Addressee { return Addressee(crc32.ChecksumIEEE(addr.AsSlice())) }

// An Envelope is what a seal says.
type Envelope struct {
	ID wire.XTRID
	// Stamp rises with each message that the node seals, across restarts too.
	Stamp uint64
	To    Addressee
	// Brief leaves out the credential, for a receiver that has it.
	Brief bool
}

// A Sender is who has sealed a message.
type Sender struct {
	Envelope
	Domain *Domain
	Key    Key
	// In a community: its grant, and the digest of the revocations that it knows.
	Member *Member
	Digest Digest
}

// SealSize returns the most that [Domain.Seal] adds.
func (d *Domain) SealSize() int {
	switch {
	case d == nil:
		return 0
	case d.community == nil:
		return sealHeadSize + sealTailSize
	default:
		return sealHeadSize + sealTailSize + 3*fieldHeadSize + len(Digest{}) + len(d.community.credential) + signatureSize
	}
}

// Seal returns the message with a seal behind it.
func (d *Domain) Seal(message []byte, e Envelope) []byte {
	key, be := d.Key(), binary.BigEndian
	out := slices.Concat(message, key.secret.hint[:], e.ID[:])
	out = be.AppendUint32(be.AppendUint64(out, e.Stamp), uint32(e.To))
	field := func(kind byte, value []byte) {
		out = append(be.AppendUint16(append(out, kind), uint16(len(value))), value...)
	}
	if c := d.community; c != nil {
		digest := c.Digest()
		if field(fieldDigest, digest[:]); !e.Brief {
			field(fieldCredential, []byte(c.credential))
		}
		field(fieldSignature, c.key.sign(purposeMessage, signedPart(out, len(message))))
	}
	out = append(out, key.sealMAC(out, len(message))...)
	return append(be.AppendUint16(out, uint16(len(out)-len(message)+sealTailSize-sealMACSize)), sealMark...)
}

func signedPart(covered []byte, messageSize int) []byte {
	return slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(messageSize)), covered)
}

func (k Key) sealMAC(covered []byte, messageSize int) []byte {
	h := hmac.New(sha256.New, k.secret.sealing)
	h.Write(binary.BigEndian.AppendUint32(nil, uint32(messageSize)))
	h.Write(covered)
	return h.Sum(nil)[:sealMACSize]
}

// CutSeal returns a packet's message, and whether a seal follows it.
func CutSeal(packet []byte) (message []byte, sealed bool) {
	if len(packet) < sealHeadSize+sealTailSize || !bytes.HasSuffix(packet, []byte(sealMark)) {
		return packet, false
	}
	size := int(binary.BigEndian.Uint16(packet[len(packet)-len(sealMark)-2:]))
	if size < sealHeadSize+sealTailSize || size > len(packet) {
		return packet, false
	}
	return packet[: len(packet)-size : len(packet)-size], true
}

// Open checks a packet's seal. With [ErrRevoked] it returns the sender too.
// Whether the message is new is for the caller to say.
func (d *Domain) Open(packet []byte) (*Sender, error) {
	message, sealed := CutSeal(packet)
	if !sealed {
		return nil, ErrWrongKey
	}
	covered, head := packet[:len(packet)-sealTailSize], packet[len(message):]
	for _, key := range d.ring() {
		if key.IsZero() || key.secret.hint != [4]byte(head) || !hmac.Equal(key.sealMAC(covered, len(message)), packet[len(covered):][:sealMACSize]) {
			continue
		}
		be := binary.BigEndian
		s := &Sender{Envelope: Envelope{ID: wire.XTRID(head[4:]), Stamp: be.Uint64(head[20:]), To: Addressee(be.Uint32(head[28:]))}, Domain: d, Key: key}
		if d.community == nil {
			return s, nil
		}
		return d.community.identify(s, covered, len(message))
	}
	return nil, ErrWrongKey
}

// identify completes a sender from the fields of its seal, with which covered ends.
func (c *Community) identify(s *Sender, covered []byte, messageSize int) (*Sender, error) {
	fields := cryptobyte.String(covered[messageSize+sealHeadSize:])
	var credential, signature []byte
	for signature == nil {
		var kind uint8
		var value cryptobyte.String
		before := len(covered) - len(fields)
		if !fields.ReadUint8(&kind) || !fields.ReadUint16LengthPrefixed(&value) {
			return nil, ErrNotMember
		}
		switch kind {
		case fieldDigest:
			copy(s.Digest[:], value)
		case fieldCredential:
			credential = value
		case fieldSignature:
			signature, covered = value, covered[:before]
		}
	}
	var err error
	if s.Brief = credential == nil; !s.Brief {
		s.Member, err = c.Admit(Credential(credential))
	} else if s.Member = c.member(s.ID); s.Member == nil {
		err = ErrStranger
	}
	switch {
	case err != nil:
		return nil, err
	case s.Member.ID != s.ID || !s.Member.Key.verify(purposeMessage, signedPart(covered, messageSize), signature):
		return nil, ErrNotMember
	case c.Bars(s.Member):
		return s, ErrRevoked
	}
	c.remember(s.Member)
	return s, nil
}
