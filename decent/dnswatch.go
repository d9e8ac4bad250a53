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

// A DNSResult is the outcome of one look-up of a name that is being followed.
type DNSResult struct {
	Addrs []netip.Addr // sorted; the last good answer if Err is set
	Err   error
	Next  time.Duration // until the next look-up
}

// FollowName looks a name up again and again until ctx ends or report returns
// false: whenever its TTL runs out, and at least once in each interval. A value
// on hurry brings the next look-up forward, to a second after the last.
func FollowName(ctx context.Context, dns DNS, name string, interval time.Duration, hurry <-chan struct{}, report func(DNSResult) bool) {
	var result DNSResult
	for retry := firstDNSRetry; ; {
		addrs, ttl, err := dns.LookupAddrs(ctx, name)
		if ctx.Err() != nil {
			return
		}
		if result.Err = err; err == nil {
			result.Addrs = slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
			result.Next, retry = max(min(ttl, interval), minDNSRefresh), firstDNSRetry
		} else {
			result.Next, retry = retry, min(2*retry, maxDNSRetry, max(interval, minDNSRefresh))
		}
		quiet := min(result.Next, minDNSRefresh)
		if !report(result) || !Pause(ctx, quiet, nil) || !Pause(ctx, result.Next-quiet, hurry) {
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
