package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

func newRevokeCommand(file *string) *cobra.Command {
	return &cobra.Command{
		Use:               "revoke NAME",
		Short:             "Bar a node from the network for good, by its name or its xTR-ID",
		Long:              "Bar a node's key from the network for good. If it is an admin, those whom it invited are barred with it.",
		Args:              oneName,
		ValidArgsFunction: completeNodes(file),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := strings.ToLower(strings.TrimSpace(args[0]))
			var v inviter
			var revocation trust.Revocation
			err := amendConfig(*file, func(config xtr.Config) (record string, err error) {
				v = newInviter(cmd.Context(), config)
				if revocation, err = v.revoke(cmd.Context(), name); err != nil || revocation == "" {
					return "", err
				}
				return fmt.Sprintf("[[community.revoked]] # %s\nrevocation = %q\n", name, revocation), nil
			})
			switch {
			case err != nil:
				return err
			case revocation == "":
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is revoked already.\n", name)
			case v.status == nil:
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is revoked here, but this node is not running. The others learn of it when it is: run \"decent up\".\n", name)
			default:
				if err = v.node.Revoke(cmd.Context(), revocation); err == nil {
					_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is revoked. Members learn of it now, or when they are next online.\n", name)
				}
			}
			return err
		},
	}
}

// revoke returns nothing if the node is revoked already.
func (v inviter) revoke(ctx context.Context, name string) (trust.Revocation, error) {
	admin, err := adminOf(v.config)
	if err != nil {
		return "", err
	}
	ids := []string{name}
	if raw, _ := hex.DecodeString(name); len(raw) != len(wire.XTRID{}) {
		if _, err := nodeName(name); err != nil {
			return "", err
		}
		ids = v.holders(ctx, name)
	}
	switch {
	case len(ids) > 1:
		return "", fmt.Errorf("several nodes are named %s; revoke one by its xTR-ID: %s", name, join(ids))
	case len(ids) == 0 && !v.hasRevoked(name):
		return "", fmt.Errorf("no node named %s was invited from here or is online; run this on the admin that invited it, or give its xTR-ID", name)
	case len(ids) == 0 || v.isRevoked(ids[0]):
		return "", nil
	case ids[0] == v.config.Community.Grant.Grant().Key.ID().String():
		return "", errors.New("that is this node, which could then tell nobody; revoke it from another admin")
	}
	raw, _ := hex.DecodeString(ids[0]) // it was checked, or came from a key
	return admin.Revoke(wire.XTRID(raw), name), nil
}

func (v inviter) hasRevoked(name string) bool {
	for _, invited := range v.config.Community.Invited {
		if invited.Name == name {
			return true
		}
	}
	if v.status != nil && v.status.Community != nil {
		for _, revoked := range v.status.Community.Revoked {
			if revoked.Name == name {
				return true
			}
		}
	}
	return false
}
