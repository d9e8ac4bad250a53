package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func newLookupCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "lookup EID",
		Short:   "Ask the mapping system where an EID is; exit 1 if it is not mapped",
		Example: "  decent lookup 10.77.0.2\n  decent lookup '[7]fd00:77::2'\n  decent lookup 233.252.1.1\n  decent lookup \"'printer'\"",
		Args:    oneEID,
	}
	asJSON := addJSONFlag(cmd)
	trace := cmd.Flags().Bool("trace", false, "print each step: the server, its answer, the prefix and the time")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := clientOf(*file)
		if err != nil {
			return err
		}
		if *trace {
			return runTrace(cmd, client, wire.MustParseEID(args[0]), *asJSON)
		}
		result, err := client.Lookup(cmd.Context(), wire.MustParseEID(args[0]))
		if err == nil {
			err = show(cmd, *asJSON, result, renderLookup)
		}
		if err == nil && !result.Mapped {
			return errReported
		}
		return err
	}
	return cmd
}

func runTrace(cmd *cobra.Command, client xtr.Client, eid wire.EID, asJSON bool) error {
	result, err := client.Trace(cmd.Context(), eid)
	if err == nil {
		err = show(cmd, asJSON, result, renderTrace)
	}
	switch {
	case err != nil || result.Mapped:
		return err
	case result.Error != "":
		return errors.New(result.Error)
	default:
		return errReported
	}
}

func renderTrace(w io.Writer, r xtr.TraceResult) {
	for _, step := range r.Steps {
		server := cmp.Or(step.Name, "(here)")
		if step.Server.IsValid() {
			server = step.Server.String()
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%.1f ms\t%s\n", server, step.Action, plain(step.Prefix.String()), step.Millis, join(step.Addrs))
	}
	if r.Error == "" {
		fmt.Fprintln(w)
		renderLookup(w, r.LookupResult)
	}
}

func clientOf(file string) (xtr.Client, error) {
	config, err := xtr.LoadConfigWithoutSecrets(file)
	return xtr.Client{StateDir: config.StateDir}, err
}

func renderLookup(w io.Writer, r xtr.LookupResult) {
	life := fmt.Sprintf("for %d min", r.TTLMinutes)
	if r.Provisional {
		life = "for now: its servers have just started"
	}
	if !r.Mapped {
		fmt.Fprintf(w, "%v is not mapped (%s, %s, %s)\n", r.Query, plain(r.EID.String()), r.Action, life)
		return
	}
	fmt.Fprintf(w, "%s is mapped, %s\n", plain(r.EID.String()), life)
	for _, l := range r.Locators {
		switch {
		case l.Replicated:
			for _, rloc := range l.RLOCs {
				fmt.Fprintf(w, "  %v\tgets a copy\n", rloc)
			}
		case len(l.Relays) > 0 || l.Public.IsValid():
			fmt.Fprintf(w, "  %s\tbehind %v\trelayed by %s\n", join(l.RLOCs), l.Public, join(l.Relays))
		case l.Reachable:
			fmt.Fprintf(w, "  %s\tpriority %d\tweight %d\n", join(l.RLOCs), l.Priority, l.Weight)
		default:
			fmt.Fprintf(w, "  %s\tunreachable\n", join(l.RLOCs))
		}
	}
}
