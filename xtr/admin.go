package xtr

import (
	"context"
	"net/http"
	"net/url"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/admin"
)

// The routes of the admin socket.
const (
	statusRoute = "/v1/status"
	lookupRoute = "/v1/lookup"
	traceRoute  = "/v1/trace"
	nodeRoute   = "/v1/node"
	revokeRoute = "/v1/revoke"
)

func (n *Node) serveAdmin() error {
	if n.state == nil {
		return nil
	}
	routes := http.NewServeMux()
	routes.Handle("GET "+statusRoute, admin.JSON(func(*http.Request) (Status, error) { return n.Status(), nil }))
	routes.Handle("GET "+nodeRoute, admin.JSON(func(r *http.Request) (NodeStatus, error) { return n.Find(r.Context(), r.URL.Query().Get("name")) }))
	routes.Handle("GET "+lookupRoute, aboutEID(n.Lookup))
	routes.Handle("GET "+traceRoute, aboutEID(func(ctx context.Context, eid wire.EID) (TraceResult, error) { return n.Trace(ctx, eid), nil }))
	routes.Handle("POST "+revokeRoute, admin.JSON(func(r *http.Request) (done struct{}, err error) {
		revocation, err := trust.ParseRevocation(r.URL.Query().Get("revocation"))
		if err != nil {
			return done, admin.BadRequest{Err: err}
		}
		return done, n.Revoke(revocation)
	}))
	stop, err := admin.Serve(n.stateDir, routes)
	if err == nil {
		n.undo = append(n.undo, stop)
	}
	return err
}

func aboutEID[T any](ask func(context.Context, wire.EID) (T, error)) http.Handler {
	return admin.JSON(func(r *http.Request) (result T, err error) {
		eid, err := wire.ParseEID(r.URL.Query().Get("eid"))
		if err != nil {
			return result, admin.BadRequest{Err: err}
		}
		return ask(r.Context(), eid)
	})
}

// A Client talks to the node that runs with a state directory, through its admin socket.
type Client struct{ StateDir string }

// Status is [Node.Status].
func (c Client) Status(ctx context.Context) (Status, error) {
	return admin.Get[Status](ctx, c.StateDir, statusRoute)
}

// Find is [Node.Find].
func (c Client) Find(ctx context.Context, nameOrAddress string) (NodeStatus, error) {
	return admin.Get[NodeStatus](ctx, c.StateDir, nodeRoute+"?name="+url.QueryEscape(nameOrAddress))
}

// Lookup is [Node.Lookup].
func (c Client) Lookup(ctx context.Context, eid wire.EID) (LookupResult, error) {
	return admin.Get[LookupResult](ctx, c.StateDir, lookupRoute+"?eid="+url.QueryEscape(eid.String()))
}

// Revoke is [Node.Revoke].
func (c Client) Revoke(ctx context.Context, revocation trust.Revocation) error {
	_, err := admin.Do[struct{}](ctx, http.MethodPost, c.StateDir, revokeRoute+"?revocation="+url.QueryEscape(revocation.String()))
	return err
}

// Trace is [Node.Trace].
func (c Client) Trace(ctx context.Context, eid wire.EID) (TraceResult, error) {
	return admin.Get[TraceResult](ctx, c.StateDir, traceRoute+"?eid="+url.QueryEscape(eid.String()))
}
