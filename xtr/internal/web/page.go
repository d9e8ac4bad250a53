package web

import (
	"embed"
	"io/fs"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

//go:embed page
var files embed.FS

// Page serves the page's own files.
func Page() http.Handler {
	page, _ := fs.Sub(files, "page") // the name is valid
	return http.FileServerFS(page)
}

// policy lets the page load only its own files, and turn no text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// OnlyLocal refuses a request that does not name this host as a loopback address would.
// Any web site could otherwise point its own name at loopback, and read the answers.
func OnlyLocal(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := (&url.URL{Host: r.Host}).Hostname()
		if addr, _ := netip.ParseAddr(host); !addr.IsLoopback() && !strings.EqualFold(host, "localhost") {
			http.Error(w, "open this page as localhost, or by a loopback address", http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
