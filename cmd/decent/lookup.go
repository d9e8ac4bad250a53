package main

import (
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
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := clientOf(*file)
		if err != nil {
			return err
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
		case l.Reachable:
			fmt.Fprintf(w, "  %s\tpriority %d\tweight %d\n", join(l.RLOCs), l.Priority, l.Weight)
		default:
			fmt.Fprintf(w, "  %s\tunreachable\n", join(l.RLOCs))
		}
	}
}
