package main

import (
	"fmt"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"
)

func newZoneCommand(file *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "zone",
		Short: "Print the pull system's DNS zone in master-file format",
		Args:  cobra.NoArgs,
	}
	nameServers := cmd.Flags().StringSlice("name-server", nil, "the `name` of a DNS server of the zone, for an NS record; repeat it for each")
	serial := cmd.Flags().Uint32("serial", 1, "the SOA serial `number`; raise it with each change, for secondary servers")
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
		return zone.Print(cmd.OutOrStdout())
	}
	return cmd
}
