package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// This file is what "status --all" adds.

func renderDetail(w io.Writer, s xtr.Status) {
	fmt.Fprintf(w, "\nThis node\n  xTR-ID\t%s\n  EIDs\t%s\n  RLOCs\t%s\n", s.XTRID, plain(join(s.EIDs)), join(s.RLOCs))
	if nat := s.NAT; nat != nil && nat.Hidden {
		fmt.Fprintf(w, "  NAT\tseen as %s; relays: %s\n", join(nat.Public), join(nat.Relays))
	}
	if c := s.Community; c != nil {
		fmt.Fprintf(w, "  Grant\t%s\n", grantRow(c))
	}
	renderSystem(w, "Mapping system", s.SystemStatus)
	if s.Core != nil {
		renderSystem(w, "Bootstrap", *s.Core)
	}
	if len(s.Paths) > 0 {
		table(w, "Paths in use", s.Paths, len(s.Paths), pathRow)
	}
	if len(s.Sessions) > 0 {
		table(w, "Encryption keys", s.Sessions, len(s.Sessions), func(k xtr.SessionStatus) string {
			return fmt.Sprintf("%s\t%s\t%s\t%d s old", plain(cmp.Or(k.Name, k.XTRID)), join(k.RLOCs), k.Cipher, k.AgeSeconds)
		})
	}
	if c := s.Community; c != nil && len(c.Revoked) > 0 {
		table(w, "Revoked", c.Revoked, len(c.Revoked), func(r xtr.Identity) string { return plain(r.Name) + "\t" + r.XTRID })
	}
	for _, d := range s.Devices {
		title := "Map-cache of " + d.Name
		if !d.Offload {
			title += " (without offloads, so slower)"
		}
		table(w, title, d.MapCache, len(d.MapCache), func(e xtr.CacheEntry) string {
			return fmt.Sprintf("%s\t%d s left", mappingRow(e.Mapping), e.ExpiresSeconds)
		})
	}
	if len(s.Drops) > 0 {
		table(w, "Dropped packets", slices.Sorted(maps.Keys(s.Drops)), len(s.Drops), func(reason decent.Reason) string {
			return fmt.Sprintf("%s\t%d", reason, s.Drops[reason])
		})
	}
}

func grantRow(c *xtr.CommunityStatus) string {
	row := plain(c.Name) + ": " + join(c.Granted)
	if c.Admin {
		row += " (admin)"
	}
	return row
}

func renderSystem(w io.Writer, title string, s xtr.SystemStatus) {
	var rows []string
	title += ": " + string(s.System)
	if s.Pull != nil {
		title += fmt.Sprintf(", modulus %d", s.Pull.Modulus)
		for _, index := range s.Pull.Indexes {
			row := index.Name + "\t" + join(index.Servers)
			if index.Serving {
				row += " (this node serves it)"
			}
			rows = append(rows, row)
		}
	}
	if s.Push != nil && s.Push.Group.IsValid() {
		title += fmt.Sprintf(", group %v, members: %d", s.Push.Group, len(s.Push.Members))
	}
	fmt.Fprintf(w, "\n%s\n", title)
	printRows(w, rows, len(rows))
	if rows = registrationRows(s.Registrations); len(rows) > 0 {
		fmt.Fprintln(w, "\nRegistrations")
		printRows(w, rows, len(rows))
	}
	if s.System != xtr.SystemProvider || s.MappingCount > 0 {
		table(w, "Mappings held here", s.Mappings, s.MappingCount, mappingRow)
	}
}

// registrationRows makes one row of all the servers at which an EID is in one state.
func registrationRows(all []decent.RegistrationStatus) []string {
	const maxNamed = 4
	var labels []string
	servers := map[string][]string{}
	for _, r := range all {
		label := fmt.Sprintf("%s\t%s", plain(r.EID.String()), r.State)
		if servers[label] == nil {
			labels = append(labels, label)
		}
		servers[label] = append(servers[label], r.Server.String())
	}
	for i, label := range labels {
		if n := len(servers[label]); n > maxNamed {
			labels[i] += fmt.Sprintf("\t%d servers", n)
		} else {
			labels[i] += "\t" + join(servers[label])
		}
	}
	return labels
}

func pathRow(p xtr.PathStatus) string {
	way := fmt.Sprintf("direct to %v", p.Remote)
	if p.Relay.IsValid() {
		way = fmt.Sprintf("relayed through %v", p.Relay)
	} else if p.Endpoint.IsValid() {
		way = fmt.Sprintf("direct to %v", p.Endpoint)
	}
	row := fmt.Sprintf("%v\t%s\tfrom %v\t", p.EID, way, p.Local)
	if !p.Up {
		return row + "down"
	}
	return row + fmt.Sprintf("up\t%.1f ms\t%.0f%% loss\tMTU %d", p.RTTMillis, 100*p.Loss, p.MTU)
}

func mappingRow(m xtr.Mapping) string {
	if m.Action != "" {
		return plain(m.EID.String()) + "\tnot mapped"
	}
	return plain(m.EID.String()) + "\t" + join(m.RLOCs)
}

func table[T any](w io.Writer, title string, items []T, total int, row func(T) string) {
	fmt.Fprintf(w, "\n%s\n", title)
	rows := []string{"none"}
	for i, item := range items {
		rows = append(rows[:i], row(item))
	}
	printRows(w, rows, total)
}

func printRows(w io.Writer, rows []string, total int) {
	for _, row := range rows[:min(len(rows), maxRows)] {
		fmt.Fprintf(w, "  %s\n", row)
	}
	if total > maxRows {
		fmt.Fprintf(w, "  and %d more\n", total-maxRows)
	}
}
