package xtr_test

import (
	"net"
	"net/http"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// The other tests replace the host, and their bubbles find leaks by themselves.
func TestANodeWithARealStateDirectoryAndListenerLeavesNoGoroutine(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = free.Close()
	config := newWorld(t, 1).prepare(1, seeded(1)).config
	config.StateDir, config.Web.Listen = t.TempDir(), netip.MustParseAddrPort(free.Addr().String())
	running, err := xtr.Start(config, xtr.Options{Network: decenttest.NewNetwork(1)})
	if err != nil {
		t.Fatal(err)
	}
	defer running.Close()
	if newLookupRate(&config); running.Reload(config) != nil {
		t.Error("the reload is refused")
	}
	if status, err := (xtr.Client{StateDir: config.StateDir}).Status(t.Context()); err != nil || status.Name != "n1" {
		t.Errorf("the admin socket gives %q, %v", status.Name, err)
	}
	response, err := (&http.Client{Transport: new(http.Transport)}).Get("http://" + free.Addr().String() + "/health")
	if err != nil {
		t.Fatal(err)
	}
	if _ = response.Body.Close(); response.StatusCode != http.StatusOK {
		t.Errorf("its health is %s", response.Status)
	}
}
