package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/xtr"
)

func newCheckCommand(file *string) *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Validate the configuration, and print the settings in effect",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := xtr.LoadConfig(*file)
			if err != nil {
				return err
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), config)
			for _, advice := range config.Advice() {
				fmt.Fprintf(cmd.OutOrStdout(), "\n# Note: %s\n", advice)
			}
			return err
		},
	}
}
