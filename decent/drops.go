package decent

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// A Reason says why a packet was dropped. Its text is stable, for scripts.
type Reason string

const (
	dropTruncated   Reason = "truncated"
	dropUnknownAFI  Reason = "unknown-address-family"
	dropMaskLength  Reason = "bad-mask-length"
	dropNesting     Reason = "nested-too-deeply"
	dropChecksum    Reason = "bad-checksum"
	dropMalformed   Reason = "malformed"
	dropUnknownType Reason = "unknown-message-type"

	dropAuthentication Reason = "bad-authentication"
	dropNotProtected   Reason = "bad-lisp-sec"
	dropNotMember      Reason = "not-a-member"
	dropUnknownGrant   Reason = "unknown-grant"
	dropRevoked        Reason = "revoked"
	dropBadRevocation  Reason = "bad-revocation"
	dropUngranted      Reason = "eid-not-granted"
	dropForged         Reason = "forged-mapping"
	dropTwin           Reason = "same-identity"
	dropReplay         Reason = "replayed"
	dropForbiddenEID   Reason = "eid-not-allowed"
	dropOtherSystem    Reason = "other-mapping-system"
	dropLookupDenied   Reason = "lookup-not-allowed"
	dropLookupRate     Reason = "lookup-rate"
	dropUnexpected     Reason = "unexpected-message"
	dropLate           Reason = "late-or-unasked-answer"
	dropWrongAnswer    Reason = "answer-for-another-eid"
	dropNoReplyPath    Reason = "no-usable-itr-rloc"
	dropLoop           Reason = "forwarding-loop"
	dropOverload       Reason = "overload"
	dropSendFailed     Reason = "send-failed"

	dropTooManyMappings      Reason = "too-many-mappings"
	dropTooManyRegistrants   Reason = "too-many-registrants"
	dropTooManySubscriptions Reason = "too-many-subscriptions"
	dropBacklog              Reason = "subscriber-behind"
)

func reasonFor(decodeErr error) Reason {
	for cause, reason := range map[error]Reason{
		wire.ErrTruncated: dropTruncated, wire.ErrUnknownAFI: dropUnknownAFI, wire.ErrMaskLength: dropMaskLength,
		wire.ErrNesting: dropNesting, wire.ErrChecksum: dropChecksum,
	} {
		if errors.Is(decodeErr, cause) {
			return reason
		}
	}
	return dropMalformed
}

// Drops counts dropped packets by reason. The zero value is ready, and safe for
// concurrent use.
type Drops struct{ counters sync.Map }

// Count records one drop, and reports whether it was the first for this reason.
func (d *Drops) Count(reason Reason) (first bool) {
	counter, found := d.counters.Load(reason)
	if !found {
		counter, _ = d.counters.LoadOrStore(reason, new(atomic.Uint64))
	}
	return counter.(*atomic.Uint64).Add(1) == 1
}

// Snapshot returns the counts so far.
func (d *Drops) Snapshot() map[Reason]uint64 {
	counts := map[Reason]uint64{}
	for reason, counter := range d.counters.Range {
		counts[reason.(Reason)] = counter.(*atomic.Uint64).Load()
	}
	return counts
}
