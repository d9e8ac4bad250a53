package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/ddt"
)

func newDDTKeyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "ddt-key FILE",
		Short: "Print the public half of the DDT signing key in a file, making the file if it is missing",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := os.ReadFile(args[0])
			if errors.Is(err, os.ErrNotExist) {
				text, err = writeNewKey(args[0])
			}
			if err != nil {
				return err
			}
			key, err := ddt.ParseKey(text)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), ddt.PublicKeyOf(key))
			return err
		},
	}
}

func writeNewKey(path string) ([]byte, error) {
	text, err := ddt.NewKey()
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	_, err = file.Write(text)
	return text, errors.Join(err, file.Sync(), file.Close())
}
