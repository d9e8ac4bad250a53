package main

import (
	"fmt"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/hashring"
)

func newZoneCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "zone",
		Short: "Print the pull system's DNS zone in master-file format",
		Args:  cobra.NoArgs,
	}
	nameServers := cmd.Flags().StringSlice("name-server", nil, "the `name` of a DNS server of the zone, for an NS record; repeat it for each")
	serial := cmd.Flags().Uint32("serial", 1, "the SOA serial `number`; raise it with each change, for secondary servers")
	former := cmd.Flags().String("former", "", "the configuration `file` as it was before a change of modulus or hashing, to publish during the handover")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		settings, err := pullSettings(*file)
		if err != nil {
			return err
		}
		if len(settings.Servers) == 0 {
			return fmt.Errorf(`%s lists no servers in [pull]; name the nodes that hold mappings, as in servers = ["192.0.2.1", "192.0.2.2"]`, *file)
		}
		for _, name := range *nameServers {
			if _, ok := dns.IsDomainName(name); !ok {
				return fmt.Errorf("--name-server %q is not a DNS name", name)
			}
		}
		zone := settings.Zone()
		zone.NameServers, zone.Serial = *nameServers, *serial
		if *former != "" {
			scheme, err := formerScheme(*former, settings.Suffix)
			if err != nil {
				return fmt.Errorf("--former: %w", err)
			}
			zone.Former = append(zone.Former, scheme)
		}
		return zone.Print(cmd.OutOrStdout())
	}
	return cmd
}

func formerScheme(file, suffix string) (hashring.Scheme, error) {
	settings, err := pullSettings(file)
	switch {
	case err != nil:
		return hashring.Scheme{}, err
	case settings.Suffix != suffix:
		return hashring.Scheme{}, fmt.Errorf("%s is for the zone %s, not %s", file, settings.Suffix, suffix)
	case len(settings.Servers) == 0:
		return hashring.Scheme{}, fmt.Errorf("%s lists no servers in [pull]; name the file from which the old zone was printed", file)
	default:
		return settings.Scheme(), nil
	}
}
