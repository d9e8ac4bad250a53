package main

import (
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

type indexResult struct {
	String string `json:"string"`
	Index  int    `json:"index"`
	Name   string `json:"name"`
	// Servers is there if the file lists them; otherwise only DNS knows.
	Servers []netip.Addr `json:"servers,omitempty"`
	// RegisteredAt is there for a prefix whose addresses hash to other indexes too.
	RegisteredAt []int `json:"registered_at,omitempty"`
}

func newIndexCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "index EID",
		Short: "Print an EID's hash string, index and DNS name in the pull system",
		Args:  oneEID,
	}
	asJSON := addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := pullSettings(*file)
		if err != nil {
			return err
		}
		if settings.Modulus == 0 {
			if err := settings.ReadZone(cmd.Context()); err != nil {
				return fmt.Errorf("%s has no modulus in [pull], and DNS does not give it: %w", *file, err)
			}
		}
		return show(cmd, *asJSON, indexOf(settings, wire.MustParseEID(args[0])), renderIndex)
	}
	return cmd
}

func pullSettings(file string) (*xtr.PullConfig, error) {
	config, err := xtr.LoadConfigWithoutSecrets(file)
	if err == nil && config.Pull == nil {
		err = fmt.Errorf("%s has no section [pull], and only a pull system has indexes and a zone", file)
	}
	return config.Pull, err
}

func indexOf(settings *xtr.PullConfig, eid wire.EID) indexResult {
	scheme, zone := settings.Scheme(), settings.Zone()
	index := scheme.Index(eid)
	result := indexResult{String: scheme.HashString(eid), Index: index, Name: zone.Name(index), Servers: zone.ServersOf(index)}
	if all := scheme.Indexes(eid); len(all) > 1 {
		result.RegisteredAt = all
	}
	return result
}

func renderIndex(w io.Writer, r indexResult) {
	fmt.Fprintf(w, "string\t%s\nindex\t%d\nname\t%s\n", r.String, r.Index, r.Name)
	if len(r.Servers) > 0 {
		fmt.Fprintf(w, "servers\t%s\n", join(r.Servers))
	}
	if len(r.RegisteredAt) > 0 {
		fmt.Fprintf(w, "\nIts addresses hash apart, so it is registered at %d indexes.\n", len(r.RegisteredAt))
	}
}
