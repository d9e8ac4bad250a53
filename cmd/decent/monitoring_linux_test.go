package main

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	pageURL    = "http://127.0.0.1:4380"
	metricsURL = "http://127.0.0.1:4381"
	monitored  = "[web]\nlisten = \"127.0.0.1:4380\"\n[metrics]\nlisten = \"127.0.0.1:4381\"\n"
)

func dialInside(h *lab.Host, address string) (conn net.Conn, err error) {
	err = h.Do(func() (err error) { conn, err = net.Dial("tcp", address); return err })
	return conn, err
}

// fetch makes a request on the node's host, under another Host header if that is not empty.
func (n node) fetch(method, url, as string) (code int, body string) {
	n.t.Helper()
	request := must(http.NewRequestWithContext(n.t.Context(), method, url, nil))
	request.Host = as
	dial := func(_ context.Context, _, address string) (net.Conn, error) { return dialInside(n.Host, address) }
	response, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(request)
	check(n.t, err)
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

func TestMetricsAndHealthFollowTheNodeAndHoldNoSecret(t *testing.T) {
	w := newNetwork(t)
	n, _ := w.startPair(w.seeded(1)+monitored, w.seeded(1))
	transfer(t, n.Host, w.host(2), eid4(2), 1e6)
	n.await("count the traffic", func(s xtr.Status) bool { return s.Traffic.SentBytes >= 1e6 })
	_, metrics := n.fetch(http.MethodGet, metricsURL+"/metrics", "")
	for _, line := range []string{
		`decent_healthy 1`, `decent_nodes 2`, `decent_paths\{path="direct"\} 1`, `decent_tunnel_bytes_total\{direction="sent"\} 1\.\d+e\+06`,
		`decent_peer_bytes_total\{direction="sent",peer="h2",.* 1\.\d+e\+06`, `process_resident_memory_bytes .*`,
	} {
		if !regexp.MustCompile(`(?m)^` + line + `$`).MatchString(metrics) {
			t.Errorf("no %s in\n%s", line, metrics)
		}
	}
	if _, status := n.fetch(http.MethodGet, pageURL+"/v1/status", ""); strings.Contains(metrics+status, "shared secret") {
		t.Error("the key is served")
	}
	if code, _ := n.fetch(http.MethodGet, metricsURL+"/health", ""); code != http.StatusOK {
		t.Errorf("a sound node's health is %d", code)
	}
	if lines := strings.Count(n.Output(), "\n"); lines != 1 {
		t.Errorf("though all is well, it has logged\n%s", n.Output())
	}

	check(t, n.AddRoute(prefix("10.77.0.0/24"), rloc4(254)))
	n.awaitProblem("route-clash", "10.77.0.0/24")
	var health xtr.Health
	code, body := n.fetch(http.MethodGet, metricsURL+"/health", "")
	if check(t, json.Unmarshal([]byte(body), &health)); code != http.StatusServiceUnavailable || len(health.Reasons) != 1 || health.Reasons[0] != "route-clash" {
		t.Errorf("got %d and %s", code, body)
	}
}

func TestThePageIsReadOnlyAndAnswersOnlyToALocalName(t *testing.T) {
	n := newNetwork(t).start(1, monitored)
	for _, c := range []struct {
		method, path, host string
		want               int
	}{
		{http.MethodGet, "/", "localhost:8080", http.StatusOK},
		{http.MethodGet, "/v1/status", "[::1]:4380", http.StatusOK},
		{http.MethodGet, "/v1/status", "rebound.example:4380", http.StatusForbidden},
		{http.MethodGet, "/", "localhost.example", http.StatusForbidden},
		{http.MethodPost, "/v1/revoke", "", http.StatusMethodNotAllowed},
	} {
		if code, _ := n.fetch(c.method, pageURL+c.path, c.host); code != c.want {
			t.Errorf("%+v: got %d", c, code)
		}
	}
}
