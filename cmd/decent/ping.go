package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/echo"
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	pingInterval = 500 * time.Millisecond
	pingPatience = 2 * time.Second
)

type pingReport struct {
	Name    string      `json:"name"`
	Address netip.Addr  `json:"address"`
	Pings   []pingEntry `json:"pings"`
}

type pingEntry struct {
	Answered  bool           `json:"answered"`
	RTTMillis float64        `json:"rtt_ms"`
	Error     string         `json:"error,omitempty"`
	Path      xtr.PathKind   `json:"path"`
	Endpoint  netip.AddrPort `json:"endpoint,omitzero"`
	Relay     netip.Addr     `json:"relay,omitzero"`
	RelayName string         `json:"relay_name,omitempty"`
}

func newPingCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "ping NAME",
		Short:             "Ping a node through the tunnel, and show the path taken",
		Example:           "  decent ping laptop\n  decent ping 10.77.0.2 -n 10",
		Args:              oneName,
		ValidArgsFunction: completeNodes(file),
	}
	asJSON, count := addJSONFlag(cmd), cmd.Flags().IntP("count", "n", 3, "how many `pings` to send")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *count < 1 {
			return errors.New("--count must be 1 or more")
		}
		client, err := clientOf(*file)
		if err != nil {
			return err
		}
		live := cmd.OutOrStdout()
		if *asJSON {
			live = io.Discard
		}
		report, err := pingNode(cmd.Context(), client, args[0], *count, live)
		if err == nil && *asJSON {
			err = show(cmd, true, report, nil)
		}
		if err != nil || slices.ContainsFunc(report.Pings, func(p pingEntry) bool { return p.Answered }) {
			return err
		}
		return explainSilence(cmd.Context(), client, args[0])
	}
	return cmd
}

func pingNode(ctx context.Context, client xtr.Client, target string, count int, live io.Writer) (report pingReport, err error) {
	node, err := client.Find(ctx, target)
	if err != nil {
		return report, err
	}
	if len(node.Addresses) == 0 {
		return report, fmt.Errorf("%s has no overlay address, so it cannot be pinged", node.Name)
	}
	status, err := client.Status(ctx)
	if err != nil {
		return report, err
	}
	if len(status.Devices) == 0 { // the request would take the host's own routes
		return report, errors.New("this node has no tunnel device, so it cannot ping")
	}
	report = pingReport{Name: node.Name, Address: addressFor(target, node, status.Nodes[0])}
	pinger, err := echo.Open(report.Address)
	if err != nil {
		return report, fmt.Errorf("this user may not ping; run with sudo (%w)", err)
	}
	defer pinger.Close()
	who := report.Address.String()
	if node.Name != "" {
		who = fmt.Sprintf("%s (%s)", plain(node.Name), who)
	}
	for i := 0; i < count && (i == 0 || decent.Pause(ctx, pingInterval, nil)); i++ {
		rtt, err := pinger.Ping(pingPatience)
		if now, err := client.Find(ctx, target); err == nil { // or else the last path must do
			node = now
		}
		entry := pingEntry{err == nil, rtt.Seconds() * 1000, "", node.Path, node.Endpoint, node.Relay, node.RelayName}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = errors.New("timed out")
		}
		if err != nil {
			entry.Error = err.Error()
			fmt.Fprintf(live, "no reply from %s: %v\n", who, err)
		} else {
			fmt.Fprintf(live, "reply from %s in %.1f ms, %s\n", who, entry.RTTMillis, pathOf(node))
		}
		report.Pings = append(report.Pings, entry)
	}
	return report, nil
}

// addressFor picks one of a family that this node has too, unless the user has named one.
func addressFor(target string, node, self xtr.NodeStatus) netip.Addr {
	if addr, err := netip.ParseAddr(target); err == nil {
		return addr
	}
	shared := slices.IndexFunc(node.Addresses, func(theirs netip.Addr) bool {
		return slices.ContainsFunc(self.Addresses, func(ours netip.Addr) bool { return ours.Is4() == theirs.Is4() })
	})
	return node.Addresses[max(shared, 0)]
}

func explainSilence(ctx context.Context, client xtr.Client, target string) error {
	if node, err := client.Find(ctx, target); err == nil && node.RTTMillis > 0 {
		return fmt.Errorf(`its node answers (%s), but the pings do not come back; check that its firewall lets in ping on the tunnel device, and UDP 4341, and run "decent status" on both`, pathOf(node))
	}
	return errors.New(`it does not answer; run "decent status" here and there`)
}

func completeNodes(file *string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		if client, err := clientOf(*file); err == nil && len(args) == 0 {
			status, _ := client.Status(cmd.Context()) // then there is nothing to offer
			for _, node := range status.Nodes {
				if node.Name != "" && node.Path != xtr.PathSelf {
					names = append(names, node.Name)
				}
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
