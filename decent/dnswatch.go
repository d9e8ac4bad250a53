package decent

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"
)

const (
	minDNSRefresh = time.Second
	firstDNSRetry = 250 * time.Millisecond
	maxDNSRetry   = 10 * time.Second
)

// ErrNotValidated is wrapped by a [DNS] look-up that requires DNSSEC, and got no
// answer that a trusted resolver vouches for.
var ErrNotValidated = errors.New("not validated by DNSSEC")

// TextDNS is what a [DNS] also implements if it can read TXT records.
type TextDNS interface {
	// LookupTexts returns a name's TXT records, each with its strings joined, and
	// for how long they hold. That there are none is an answer, not an error.
	LookupTexts(ctx context.Context, name string) ([]string, time.Duration, error)
}

// A DNSResult is the outcome of one look-up of a name that is being followed.
// If Err is set, the rest is the last good answer.
type DNSResult struct {
	Addrs []netip.Addr // from FollowName; sorted
	Texts []string     // from FollowTexts
	TTL   time.Duration
	Err   error
}

// FollowName looks a name up again and again until ctx ends or report returns
// false: whenever its TTL runs out, and at least once in each interval. A value
// on hurry brings the next look-up forward, to a second after the last.
func FollowName(ctx context.Context, dns DNS, name string, interval time.Duration, hurry <-chan struct{}, report func(DNSResult) bool) {
	follow(ctx, interval, hurry, report, func() DNSResult {
		addrs, ttl, err := dns.LookupAddrs(ctx, name)
		return DNSResult{Addrs: slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare)), TTL: ttl, Err: err}
	})
}

// FollowTexts is [FollowName] for a name's TXT records.
func FollowTexts(ctx context.Context, dns TextDNS, name string, interval time.Duration, hurry <-chan struct{}, report func(DNSResult) bool) {
	follow(ctx, interval, hurry, report, func() DNSResult {
		texts, ttl, err := dns.LookupTexts(ctx, name)
		return DNSResult{Texts: texts, TTL: ttl, Err: err}
	})
}

func follow(ctx context.Context, interval time.Duration, hurry <-chan struct{}, report func(DNSResult) bool, lookup func() DNSResult) {
	var result DNSResult
	var next time.Duration
	for retry := firstDNSRetry; ; {
		latest := lookup()
		if ctx.Err() != nil {
			return
		}
		if result.Err = latest.Err; latest.Err == nil {
			result, next, retry = latest, max(min(latest.TTL, interval), minDNSRefresh), firstDNSRetry
		} else {
			next, retry = retry, min(2*retry, maxDNSRetry, max(interval, minDNSRefresh))
		}
		quiet := min(next, minDNSRefresh)
		if !report(result) || !Pause(ctx, quiet, nil) || !Pause(ctx, next-quiet, hurry) {
			return
		}
	}
}

// Pause waits for a time, or for a value on wake. It reports whether ctx is still live.
func Pause(ctx context.Context, wait time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
