package xtr

import (
	"context"
	"net/http"
	"net/url"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/admin"
)

// The routes of the admin socket.
const (
	statusRoute = "/v1/status"
	lookupRoute = "/v1/lookup"
)

func (n *Node) serveAdmin() error {
	if n.state == nil {
		return nil
	}
	routes := http.NewServeMux()
	routes.Handle("GET "+statusRoute, admin.JSON(func(*http.Request) (Status, error) { return n.Status(), nil }))
	routes.Handle("GET "+lookupRoute, admin.JSON(func(r *http.Request) (LookupResult, error) {
		eid, err := wire.ParseEID(r.URL.Query().Get("eid"))
		if err != nil {
			return LookupResult{}, admin.BadRequest{Err: err}
		}
		return n.Lookup(r.Context(), eid)
	}))
	stop, err := admin.Serve(n.config.StateDir, routes)
	if err == nil {
		n.undo = append(n.undo, stop)
	}
	return err
}

// A Client talks to the node that runs with a state directory, through its admin socket.
type Client struct{ StateDir string }

// Status is [Node.Status].
func (c Client) Status(ctx context.Context) (Status, error) {
	return admin.Get[Status](ctx, c.StateDir, statusRoute)
}

// Lookup is [Node.Lookup].
func (c Client) Lookup(ctx context.Context, eid wire.EID) (LookupResult, error) {
	return admin.Get[LookupResult](ctx, c.StateDir, lookupRoute+"?eid="+url.QueryEscape(eid.String()))
}
