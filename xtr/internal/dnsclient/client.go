// Package dnsclient looks up the addresses of mapping servers, seeds and groups.
package dnsclient

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/lisp-decent/lisp-decent/decent"
)

const (
	resolvConf = "/etc/resolv.conf"
	// timeout is for one exchange with one server.
	timeout = 1500 * time.Millisecond
	// udpSize needs no fragments on any path.
	udpSize = 1232
	// maxTTL bounds what a record can claim.
	maxTTL = 24 * time.Hour
)

var errNoSuchName = errors.New("no such name")

// A Client asks DNS servers directly, so that it learns each record's TTL.
// It implements decent.DNS and decent.TextDNS.
type Client struct {
	// Servers are asked in order, starting with the last that answered. If there
	// are none, those in /etc/resolv.conf are.
	Servers []netip.AddrPort

	// DNSSEC accepts only the answers that a server says it has validated. Of
	// those in /etc/resolv.conf, only the ones on this host are then asked.
	DNSSEC bool

	// Dialer, if set, gives the dialer for a server.
	Dialer func(server netip.Addr) *net.Dialer

	preferred atomic.Int32
}

// LookupAddrs returns the A and AAAA records of a name. It needs both answers: half
// of a server set would send registrations and look-ups to different places.
func (c *Client) LookupAddrs(ctx context.Context, name string) ([]netip.Addr, time.Duration, error) {
	var found records
	err := c.tryEach(name, func(server netip.AddrPort) (err error) {
		found, err = c.askBoth(ctx, server, name)
		return err
	})
	return found.addrs, found.ttl, err
}

// LookupTexts returns the TXT records of a name, if it has any.
func (c *Client) LookupTexts(ctx context.Context, name string) (texts []string, ttl time.Duration, err error) {
	ttl = maxTTL
	err = c.tryEach(name, func(server netip.AddrPort) error {
		reply, err := c.ask(ctx, server, name, dns.TypeTXT)
		if errors.Is(err, errNoSuchName) {
			return nil
		} else if err != nil {
			return err
		}
		for _, rr := range reply.Answer {
			ttl = min(ttl, time.Duration(rr.Header().Ttl)*time.Second)
			if text, isText := rr.(*dns.TXT); isText {
				texts = append(texts, strings.Join(text.Txt, ""))
			}
		}
		return nil
	})
	return texts, ttl, err
}

// tryEach asks the servers about a name until one gives an answer.
func (c *Client) tryEach(name string, ask func(server netip.AddrPort) error) error {
	servers, err := c.servers()
	first := int(c.preferred.Load())
	for i := range servers {
		chosen := (first + i) % len(servers)
		failure := ask(servers[chosen])
		if failure == nil {
			c.preferred.Store(int32(chosen))
			return nil
		}
		// A later server's silence must not hide a sign of forgery.
		if !errors.Is(err, decent.ErrNotValidated) {
			err = fmt.Errorf("%v: %w", servers[chosen], failure)
		}
	}
	return fmt.Errorf("look up %s: %w", name, err)
}

// servers reads the host's file each time, since a laptop's changes as it moves.
func (c *Client) servers() ([]netip.AddrPort, error) {
	if len(c.Servers) > 0 {
		return c.Servers, nil
	}
	config, err := dns.ClientConfigFromFile(resolvConf)
	if err != nil {
		return nil, err
	}
	var servers []netip.AddrPort
	for _, host := range config.Servers {
		if server, err := netip.ParseAddrPort(net.JoinHostPort(host, config.Port)); err == nil {
			servers = append(servers, server)
		}
	}
	if len(servers) == 0 {
		return nil, errors.New(resolvConf + " names no server; set dns-servers")
	}
	if c.DNSSEC {
		return onThisHost(servers)
	}
	return servers, nil
}

type records struct {
	addrs []netip.Addr
	ttl   time.Duration
}

func (c *Client) askBoth(ctx context.Context, server netip.AddrPort, name string) (records, error) {
	var replies [2]*dns.Msg
	var errs [2]error
	var asking sync.WaitGroup
	for i, kind := range []uint16{dns.TypeA, dns.TypeAAAA} {
		asking.Go(func() { replies[i], errs[i] = c.ask(ctx, server, name, kind) })
	}
	asking.Wait()
	found := records{ttl: maxTTL}
	for i, reply := range replies {
		if errs[i] != nil {
			return records{}, errs[i]
		}
		for _, rr := range reply.Answer { // a resolver has followed any CNAME
			found.ttl = min(found.ttl, time.Duration(rr.Header().Ttl)*time.Second)
			if addr, ok := addressIn(rr); ok {
				found.addrs = append(found.addrs, addr)
			}
		}
	}
	if len(found.addrs) == 0 {
		return records{}, errors.New("the name has no A or AAAA record")
	}
	return found, nil
}

func addressIn(rr dns.RR) (netip.Addr, bool) {
	var ip net.IP
	switch rr := rr.(type) {
	case *dns.A:
		ip = rr.A
	case *dns.AAAA:
		ip = rr.AAAA
	}
	addr, ok := netip.AddrFromSlice(ip)
	return addr.Unmap(), ok
}

func (c *Client) ask(ctx context.Context, server netip.AddrPort, name string, kind uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), kind).SetEdns0(udpSize, false)
	query.AuthenticatedData = c.DNSSEC // asks for the verdict without the signatures (RFC 6840 §5.7)
	reply, err := c.exchange(ctx, server, query)
	if err == nil && c.DNSSEC {
		err = c.checkValidated(ctx, server, query, reply)
	}
	switch {
	case err != nil:
		return nil, err
	case reply.Rcode == dns.RcodeNameError:
		return nil, errNoSuchName
	case reply.Rcode != dns.RcodeSuccess:
		return nil, errors.New("the server says " + rcodeName(reply.Rcode))
	default:
		return reply, nil
	}
}

func (c *Client) exchange(ctx context.Context, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	reply, err := c.exchangeOver(ctx, "udp", server, query)
	if reply != nil && reply.Truncated {
		return c.exchangeOver(ctx, "tcp", server, query)
	}
	return reply, err
}

func (c *Client) exchangeOver(ctx context.Context, network string, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: timeout}
	if c.Dialer != nil {
		client.Dialer = c.Dialer(server.Addr())
		client.Dialer.Timeout = timeout
	}
	conn, err := client.DialContext(ctx, server.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	// The library heeds a context's deadline, but not its cancellation.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	return reply, err
}

func rcodeName(rcode int) string {
	if name, known := dns.RcodeToString[rcode]; known {
		return name
	}
	return strconv.Itoa(rcode)
}
