package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr"
)

const (
	// maxRows keeps each list on a screen or two; --json has more.
	maxRows = 50
	// maxAlike is how many problems with one code are spelt out.
	maxAlike = 3
)

func newStatusCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say what is wrong, and list the nodes",
		Args:  cobra.NoArgs,
	}
	asJSON, all := addJSONFlag(cmd), cmd.Flags().BoolP("all", "a", false, "list every node, and also mappings, registrations, paths, keys and drops")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := clientOf(*file)
		if err != nil {
			return err
		}
		status, err := client.Status(cmd.Context())
		if err != nil {
			return err
		}
		return show(cmd, *asJSON, status, statusView{paletteFor(cmd.OutOrStdout()), *all}.render)
	}
	return cmd
}

type statusView struct {
	palette
	all bool
}

func (v statusView) render(w io.Writer, s xtr.Status) {
	v.renderProblems(w, s.Problems)
	where := ""
	if s.NAT != nil && s.NAT.Hidden {
		where = ", behind a NAT or a firewall"
	}
	fmt.Fprintf(w, "%s in %s (%s), up %s%s\n\n", v.paint(bold, plain(s.Name)), s.Names.Domain, s.System, shortTime(s.UptimeSeconds), where)
	v.renderNodes(w, s)
	if len(s.Names.Servers) > 0 && !s.Names.Resolved {
		fmt.Fprintf(w, "\n%s\n", v.paint(faint, fmt.Sprintf("To use names in other programs, have this host's resolver ask %v for %s.", s.Names.Servers[0].Addr(), s.Names.Domain)))
	}
	if v.all {
		renderDetail(w, s)
	}
}

func (v statusView) renderProblems(w io.Writer, problems []decent.Problem) {
	// A cause comes before the silence that follows from it.
	isSymptom := func(p decent.Problem) bool { return strings.HasSuffix(p.Code, "-silent") || p.Code == "no-key" }
	causes := slices.DeleteFunc(slices.Clone(problems), isSymptom)
	symptoms := slices.DeleteFunc(slices.Clone(problems), func(p decent.Problem) bool { return !isSymptom(p) })
	seen, hidden := map[string]int{}, 0
	for _, p := range slices.Concat(causes, symptoms) {
		if seen[p.Code]++; seen[p.Code] > maxAlike && !v.all {
			hidden++
			continue
		}
		fmt.Fprintf(w, "%s %s %s\n  Fix: %s\n", v.paint(red, "!"), plain(p.Message), v.paint(faint, "["+plain(p.Code)+"]"), plain(p.Fix))
	}
	if hidden > 0 {
		fmt.Fprintf(w, "%s and %d more like these; --all lists them\n", v.paint(red, "!"), hidden)
	}
	if len(problems) > 0 {
		fmt.Fprintln(w)
	}
}

// renderNodes gives every cell of a column a colour or none, since the codes count towards its width.
func (v statusView) renderNodes(w io.Writer, s xtr.Status) {
	nodes := s.Nodes
	if !v.all {
		nodes = nodes[:min(len(nodes), maxRows)]
	}
	fmt.Fprintf(w, "NAME\tADDRESS\t%s\tROUND TRIP\tSENT\tRECEIVED\tLAST SEEN\n", v.paint(normal, "PATH"))
	colours := map[xtr.PathKind]colour{xtr.PathDirect: green, xtr.PathRelayed: yellow, xtr.PathDown: red}
	for _, n := range nodes {
		rtt, seen := "-", "-"
		if n.RTTMillis > 0 {
			rtt = fmt.Sprintf("%.1f ms", n.RTTMillis)
		}
		if ago := n.LastSeenSeconds; ago != nil && *ago < 2 {
			seen = "now"
		} else if ago != nil {
			seen = shortTime(*ago) + " ago"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", cmp.Or(plain(n.Name), "-"), join(n.Addresses[:min(len(n.Addresses), 1)]),
			v.paint(cmp.Or(colours[n.Path], faint), pathOf(n)), rtt, shortBytes(n.Traffic.SentBytes), shortBytes(n.Traffic.ReceivedBytes), seen)
	}
	if more := s.NodeCount - len(nodes); more > 0 {
		fmt.Fprintf(w, "and %d more\n", more)
	}
}

func pathOf(n xtr.NodeStatus) string {
	switch n.Path {
	case xtr.PathSelf:
		return "this node"
	case xtr.PathDirect:
		return fmt.Sprint("direct to ", n.Endpoint)
	case xtr.PathRelayed:
		return "relayed by " + cmp.Or(plain(n.RelayName), n.Relay.String())
	default:
		return plain(string(n.Path))
	}
}

func shortTime(seconds int64) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch {
	case seconds < 2*minute:
		return fmt.Sprintf("%d s", seconds)
	case seconds < 2*hour:
		return fmt.Sprintf("%d min", seconds/minute)
	case seconds < 2*day:
		return fmt.Sprintf("%d h", seconds/hour)
	default:
		return fmt.Sprintf("%d d", seconds/day)
	}
}

func shortBytes(count uint64) string {
	switch {
	case count == 0:
		return "-"
	case count < 1000:
		return fmt.Sprintf("%d B", count)
	}
	value, prefixes := float64(count)/1000, "kMGTPE"
	for value >= 999.95 {
		value, prefixes = value/1000, prefixes[1:]
	}
	return fmt.Sprintf("%.1f %cB", value, prefixes[0])
}
