package main

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lisp-decent/lisp-decent/cmd/internal/token"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr"
)

// defaultGroup only names a network; with the default transport nothing is sent to it.
const defaultGroup = "233.252.1.1"

// A setup is the flags with which "up" writes a configuration.
type setup struct {
	create         bool
	token          string
	name, stateDir string
	network        string
}

func (s *setup) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&s.create, "new", false, "make a new network, with this node as its admin")
	flags.StringVar(&s.token, "join", "", "join with a `token` from \"decent invite\"; - reads it from standard input")
	flags.StringVar(&s.name, "name", "", "this node's `name`, for the file being written")
	flags.StringVar(&s.network, "network", "", "a new network's `name`, as in laptop.NAME.internal (default \"decent\")")
	flags.StringVar(&s.stateDir, "state-dir", "", "the `folder` for saved state, for the file being written")
	cmd.MarkFlagsMutuallyExclusive("new", "join")
	cmd.MarkFlagsMutuallyExclusive("network", "join")
}

// prepare writes the configuration if that is asked for, and returns what to tell the user.
func (s *setup) prepare(cmd *cobra.Command, file string, args []string) (welcome string, err error) {
	joining := cmd.Flags().Changed("join")
	_, err = os.Lstat(file)
	missing := errors.Is(err, os.ErrNotExist)
	if s.stateDir != "" {
		if s.stateDir, err = filepath.Abs(s.stateDir); err != nil {
			return "", err
		}
	}
	var flag string
	if cmd.Flags().Changed("config") {
		flag = " -c " + file
	}
	switch {
	case joining:
		return s.join(cmd, file, args, missing, flag)
	case len(args) > 0:
		return "", errors.New(`"decent up" takes no argument; a token goes after --join`)
	case missing && (s.create || flag == ""):
		return s.found(file, flag)
	case missing:
		return "", fmt.Errorf("the configuration %w: %s; add --new to make a network, or --join to join one", os.ErrNotExist, file)
	case s.create:
		return "", fmt.Errorf(`%s exists, and may hold the only keys of a network; run "decent up%s" to use it, or move it away first`, file, flag)
	default:
		return "", s.agreesWith(file)
	}
}

// agreesWith lets the command that wrote a file be run again.
func (s *setup) agreesWith(file string) error {
	if s.name == "" && s.stateDir == "" && s.network == "" {
		return nil
	}
	config, err := xtr.LoadConfigWithoutSecrets(file)
	if err == nil && (!strings.EqualFold(cmp.Or(s.name, config.Name), config.Name) || cmp.Or(s.stateDir, config.StateDir) != config.StateDir ||
		!strings.EqualFold(cmp.Or(s.network, config.Network), config.Network)) {
		err = fmt.Errorf("--name, --network and --state-dir are for a file being written, and %s says otherwise; change it there", file)
	}
	return err
}

func (s *setup) join(cmd *cobra.Command, file string, args []string, missing bool, flag string) (string, error) {
	text := strings.Join(append([]string{s.token}, args...), " ") // a wrapped token may come as several words
	if s.token == "-" {
		piped, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), 1<<20))
		if err != nil {
			return "", err
		}
		text = string(piped)
	}
	inv, err := token.Parse(text)
	if err != nil {
		return "", err
	}
	if !missing {
		if config, err := xtr.LoadConfigWithoutSecrets(file); err != nil || config.Community == nil || config.Community.Grant.String() != inv.Grant {
			return "", fmt.Errorf("%s exists, and is not from this token; move it away first, or name another file with -c", file)
		}
		return "", s.agreesWith(file)
	}
	grant, err := trust.ParseCredential(inv.Grant)
	if err != nil {
		return "", fmt.Errorf("the token's grant: %w", err)
	}
	name := cmp.Or(s.name, grant.Grant().Name)
	if err := createConfig(file, newFile{name, s.stateDir, forThisHost(inv), ""}.text()); err != nil {
		return "", err
	}
	return fmt.Sprintf("\nThis node has joined as %s, at %s. Its settings and its key are in %s.\nFrom now on, \"decent up%s\" is enough. See the others with \"decent status%[4]s\".\n\n",
		plain(name), addresses(inv.EIDs), file, flag), nil
}

// found makes a network of one.
func (s *setup) found(file, flag string) (string, error) {
	name, err := nodeName(cmp.Or(s.name, hostLabel()))
	if err != nil {
		return "", err
	}
	overlay, cryptoPrefix, err := freeRanges()
	if err != nil {
		return "", err
	}
	admin := trust.Admin{Key: trust.NewPrivateKey()}
	inv := token.Invitation{
		Network: strings.ToLower(s.network), Key: rand.Text(), Overlay: []wire.EID{wire.PrefixEID(0, overlay), wire.PrefixEID(0, cryptoPrefix)},
		Admins: []string{admin.Key.Public().String()}, CryptoPrefix: cryptoPrefix, Push: &token.Push{Group: defaultGroup},
	}
	if _, err := admit(&inv, admin, trust.Grant{Name: name, EIDs: []wire.EID{wire.HostEID(0, overlay.Addr().Next())}}); err != nil {
		return "", err
	}
	if err := createConfig(file, newFile{name, s.stateDir, forThisHost(inv), admin.Key.Reveal()}.text()); err != nil {
		return "", err
	}
	return fmt.Sprintf(`
A new network is up. This node is %s, its admin, at %s.
Its settings and keys are in %s; keep a copy somewhere safe.

To add a machine, open UDP ports 4341 and 4342 here, and run
  here:   decent invite NAME%s
  there:  decent up --join TOKEN

`, name, addresses(inv.EIDs), file, flag), nil
}

// admit completes an invitation with a new node key and its grant.
func admit(inv *token.Invitation, admin trust.Admin, grant trust.Grant) (trust.PublicKey, error) {
	key := trust.NewPrivateKey()
	grant.Key = key.Public()
	credential, err := admin.Issue(grant)
	inv.NodeKey, inv.Grant, inv.EIDs = key.Reveal(), credential.String(), grant.EIDs
	if inv.CryptoPrefix.IsValid() {
		inv.EIDs = append(slices.Clip(inv.EIDs), wire.HostEID(0, grant.Key.CryptoEID(inv.CryptoPrefix)))
	}
	return grant.Key, err
}

func addresses(eids []wire.EID) string {
	var texts []string
	for _, eid := range eids {
		if eid.IsHost() {
			texts = append(texts, eid.Prefix().Addr().String())
		}
	}
	return join(texts)
}

var label = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$`)

// nodeName returns a name as a grant has it: a DNS label.
func nodeName(text string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	if !label.MatchString(name) || strings.HasPrefix(name, trust.HashEIDPrefix) {
		return "", fmt.Errorf(`%q cannot name a node; write up to 63 letters, digits and inner hyphens, such as "laptop", and do not start with %q`, text, trust.HashEIDPrefix)
	}
	return name, nil
}

func hostLabel() string {
	host, _ := os.Hostname() // then there is the fallback
	host, _, _ = strings.Cut(host, ".")
	name, _ := nodeName(strings.ReplaceAll(host, "_", "-"))
	return cmp.Or(name, "first")
}
