//go:build !race

// The browser's library is too large to compile a second time for the race detector.

package main

import (
	"context"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
	"github.com/lisp-decent/lisp-decent/decent/decenttest"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the status page; the tests then wait for its chart to fill")

// A browser is Chromium on a host, with the status page open.
type browser struct {
	ctx context.Context
	t   *testing.T
}

func needBrowser(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts a browser")
	}
	need.Program(t, "chromium")
	need.Program(t, "nsenter")
}

func browse(t *testing.T, h *lab.Host) browser {
	onHost := chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
		cmd.Path, cmd.Args = need.Program(t, "nsenter"), append([]string{"nsenter", "--net=" + h.NamespacePath()}, cmd.Args...)
	})
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(need.Program(t, "chromium")), chromedp.NoSandbox, onHost)
	ctx, closeBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	check(t, chromedp.Do(ctx))
	// The console also has each script's errors, and whatever the page's policy has blocked.
	console, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range console {
			if err == nil {
				t.Errorf("the console has %q", message.Text)
			}
		}
	}()
	t.Cleanup(func() { closeTab(); closeBrowser(); <-done })
	check(t, chromedp.Do(ctx, chromedp.Navigate(pageURL)))
	return browser{ctx, t}
}

func (b browser) await(condition string) {
	b.t.Helper()
	for start := time.Now(); !must(chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+condition+")"))); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > patience {
			b.t.Fatalf("never %s, on\n%s", condition, must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))))
		}
	}
}

func (b browser) awaitText(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).textContent.includes(%q)", selector, text))
}

func (b browser) awaitCount(selector string, count int) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelectorAll(%q).length === %d", selector, count))
}

// wantFits checks a desktop and a phone, and pictures both if that is asked for.
func (b browser) wantFits(name string) {
	b.t.Helper()
	for _, width := range []int64{390, 1200} {
		check(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, 700)))
		b.await(`document.documentElement.scrollWidth <= innerWidth && [...document.querySelectorAll("#picture svg")].every((s) => s.viewBox.baseVal.width === s.clientWidth)`)
		if *screenshots != "" {
			check(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100))), 0o644))
		}
	}
}

func TestThePageShowsThreeNodesLiveAndKeepsTheirNamesAsText(t *testing.T) {
	needBrowser(t)
	w := newNetwork(t)
	server := w.start(1, w.seeded(1))
	laptop := w.home(51, randomPorts).startHidden(2, 2, 1, w.anywhere()+monitored)
	pi := w.home(52, randomPorts).startHidden(3, 2, 1, w.anywhere())
	for name, n := range map[string]node{"server": server, "laptop": laptop, "pi": pi} {
		n.reload(strings.NewReplacer(`"`+n.Name+`"`, `"`+name+`"`).Replace)
	}
	laptop.awaitMapped(eid4(3))
	b := browse(t, laptop.Host)
	for round := 0; round == 0 || *screenshots != "" && round < 150; round++ {
		transfer(t, laptop.Host, server.Host, eid4(1), int64(1+round%23)*2e5)
		transfer(t, pi.Host, laptop.Host, eid4(2), int64(1+round*round%31)*1e5)
		time.Sleep(time.Duration(min(round, 2)) * time.Second)
	}
	b.awaitText("#nodes", "relayed by server")
	b.awaitText("#nodes", "direct to 192.0.2.1:4341")
	b.awaitCount("#picture path.relayed, #picture path.direct, #traffic polyline", 4)
	b.awaitText("#verdict", "All is well")
	b.wantFits("three")
	b.await(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(location.origin))`)

	w.startHostile(4)
	check(t, laptop.AddRoute(prefix("10.77.0.0/24"), addr("192.168.1.1")))
	b.awaitText("#mappings", "<img src=x onerror=alert(1)>")
	b.awaitCount("main img", 0)
	b.awaitText("#problems", "route-clash")
	b.wantFits("problem")
	check(t, chromedp.Do(b.ctx, chromedp.SendKeys("#mappings input", "10.77.0.3")))
	b.awaitCount("#mappings tbody tr", 1)
}

func TestThePageShowsAHundredNodesAndTheirShards(t *testing.T) {
	needBrowser(t)
	host, network := newNetwork(t).host(1), decenttest.NewNetwork(1)
	for n := 1; n <= 100; n++ {
		config := xtr.Config{
			Name: fmt.Sprint("node-", n), Key: trust.NewKey("a long shared secret"), Tunnel: xtr.TunnelConfig{Device: xtr.NoDevice},
			RLOCs: []netip.Addr{rloc4(n)}, EIDs: []wire.EID{wire.HostEID(0, eid4(n))}, Overlay: []wire.EID{wire.MustParseEID("10.77.0.0/16")},
			Pull: &xtr.PullConfig{Suffix: "lisp.example.org", Modulus: 4, Servers: [][]netip.Addr{{rloc4(1)}, {rloc4(2)}}},
		}
		if n == 1 {
			config.Web.Listen = netip.MustParseAddrPort(strings.TrimPrefix(pageURL, "http://"))
		}
		inside(t, host, func() (*xtr.Node, error) {
			return xtr.Start(config, xtr.Options{Network: network, Storage: new(decenttest.Disk)})
		})
	}
	b := browse(t, host)
	b.awaitCount("#nodes tbody tr", 100)
	b.awaitText("#nodes tbody tr:nth-child(2)", "node-2")
	b.awaitCount("#picture .node", 100)
	b.awaitCount("#shards tbody tr", 4)
	b.awaitText("#shards", "node-2 (192.0.2.2)")
	b.wantFits("hundred")
}
