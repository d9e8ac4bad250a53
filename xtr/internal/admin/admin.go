// Package admin is the plumbing of a node's admin API: JSON over HTTP, on a Unix
// socket in the state directory, open only to the node's own user.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"
)

const socketName = "admin.sock"

// BadRequest marks an error as the client's.
type BadRequest struct{ Err error }

func (e BadRequest) Error() string { return e.Err.Error() }

type failure struct {
	Error string `json:"error"`
}

// JSON makes a handler of a function.
func JSON[T any](f func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		result, err := f(r)
		if err == nil {
			_ = json.NewEncoder(w).Encode(result) // fails only if the client has gone
			return
		}
		if _, bad := errors.AsType[BadRequest](err); bad {
			w.WriteHeader(http.StatusBadRequest)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
		_ = json.NewEncoder(w).Encode(failure{err.Error()})
	}
}

// Serve listens in dir, which the caller must have locked.
func Serve(dir string, handler http.Handler) (stop func() error, err error) {
	path := filepath.Join(dir, socketName)
	_ = os.Remove(path) // left by a crash, if it is there at all
	var listener *net.UnixListener
	err = withShortPath(dir, func(short string) (err error) {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: short})
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("make the admin socket %s: %w", path, err)
	}
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = server.Serve(listener) // ends at Close
	}()
	return func() error {
		err := server.Close()
		<-done
		_ = os.Remove(path) // someone may have removed the directory
		return err
	}, nil
}

// withShortPath calls f with a path to the socket that fits a socket address,
// however long the directory's is.
func withShortPath(dir string, f func(path string) error) error {
	const maxSocketPath = 100
	path := filepath.Join(dir, socketName)
	if len(path) <= maxSocketPath || runtime.GOOS != "linux" {
		return f(path)
	}
	open, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer open.Close()
	return f(fmt.Sprintf("/proc/self/fd/%d/%s", open.Fd(), socketName))
}

// Get asks the node in dir for a route.
func Get[T any](ctx context.Context, dir, route string) (T, error) {
	return Do[T](ctx, http.MethodGet, dir, route)
}

// Do is [Get] with any method.
func Do[T any](ctx context.Context, method, dir, route string) (result T, err error) {
	dial := func(ctx context.Context, _, _ string) (conn net.Conn, err error) {
		err = withShortPath(dir, func(path string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		return conn, err
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://decent"+route, nil)
	if err != nil {
		return result, err
	}
	response, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return result, explain(dir, err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		err = json.NewDecoder(response.Body).Decode(&result)
		return result, err
	}
	why := failure{"the node answered " + response.Status}
	_ = json.NewDecoder(response.Body).Decode(&why) // or else the status must do
	return result, errors.New(why.Error)
}

func explain(dir string, err error) error {
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf(`no node is running with the state-dir %s; start one with "decent up"`, dir)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("this user may not reach the node in %s; run with sudo", dir)
	default:
		return fmt.Errorf("reach the node in %s: %w", dir, err)
	}
}
