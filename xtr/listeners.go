package xtr

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/admin"
	"github.com/lisp-decent/lisp-decent/xtr/internal/web"
)

// listeners is a node's status page and its metrics. Both are read-only.
type listeners struct{ page, metrics web.Listener }

// listen moves the listeners to where a configuration wants them.
func (n *Node) listen(c *Config) error {
	if err := n.listeners.page.Move(c.Web.Listen, n.pageHandler); err != nil {
		return fmt.Errorf("web.listen: %w", err)
	}
	if err := n.listeners.metrics.Move(c.Metrics.Listen, n.monitorHandler); err != nil {
		return fmt.Errorf("metrics.listen: %w", err)
	}
	return nil
}

func (n *Node) pageHandler(ctx context.Context) http.Handler {
	routes := http.NewServeMux()
	history := web.Record(ctx, func() (sent, received uint64) {
		total := n.traffic.Total()
		return total.Sent.Bytes, total.Received.Bytes
	})
	routes.Handle("GET "+statusRoute, admin.JSON(func(*http.Request) (Status, error) { return n.Status(), nil }))
	routes.Handle("GET /v1/history", admin.JSON(func(*http.Request) ([]web.Rate, error) { return history.Rates(), nil }))
	routes.Handle("GET /v1/held", aboutEID(n.held))
	routes.HandleFunc("GET /health", n.serveHealth)
	routes.Handle("GET /", web.Page())
	return web.OnlyLocal(routes)
}

// held returns the longest match in the node's own store, which may have far more than a status lists.
func (n *Node) held(ctx context.Context, eid wire.EID) ([]Mapping, error) {
	all := []Mapping{}
	if server := n.settled(ctx).server; server != nil {
		for _, mapping := range server.Store().Lookup(store.Query{EID: eid.AsGroup()}).Mappings {
			all = append(all, newMapping(mapping.Record))
		}
	}
	return all, nil
}

func (n *Node) monitorHandler(context.Context) http.Handler {
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", n.metricsHandler())
	routes.HandleFunc("GET /health", n.serveHealth)
	return routes
}

func (n *Node) serveHealth(w http.ResponseWriter, _ *http.Request) {
	health := n.status(false).Health()
	if w.Header().Set("Content-Type", "application/json"); !health.Healthy {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(health) // fails only if the client has gone
}
