// Package web has a node's status page, and the plumbing of its HTTP listeners.
package web

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/net/netutil"
)

// The bounds on what clients can make a listener hold.
const (
	maxConnections = 64
	maxHeader      = 32 << 10
	requestTime    = 30 * time.Second
)

// A Listener serves HTTP at one address, or at none. The zero value is ready.
type Listener struct {
	at   netip.AddrPort
	stop func()
}

// Move listens at another address, or nowhere if that is zero or fails. The context
// of a handler ends when it is no longer served.
func (l *Listener) Move(to netip.AddrPort, newHandler func(context.Context) http.Handler) error {
	if to == l.at {
		return nil
	}
	if l.stop != nil { // first, since the addresses may overlap
		l.stop()
	}
	if *l = (Listener{}); !to.IsValid() {
		return nil
	}
	socket, err := net.Listen("tcp", to.String())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	server := &http.Server{Handler: newHandler(ctx), ReadTimeout: requestTime, WriteTimeout: requestTime, MaxHeaderBytes: maxHeader}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = server.Serve(netutil.LimitListener(socket, maxConnections)) // ends at Close
	}()
	l.at, l.stop = to, func() {
		cancel()
		_ = server.Close() // a listener has nothing to flush
		<-done
	}
	return nil
}
