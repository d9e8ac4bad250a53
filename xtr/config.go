package xtr

import (
	"cmp"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/push"
)

// Config is a node's settings. Its fields are the keys of the configuration file,
// which docs/configuration.md describes. A zero field takes the key's default,
// unless its comment says otherwise.
type Config struct {
	Name        string
	Network     string
	Key         trust.Key
	KeyID       int
	StateDir    string
	RLOCs       []netip.Addr
	EIDs        []wire.EID
	Overlay     []wire.EID
	LookupsFrom []netip.Prefix
	LookupRate  int // 0 is no limit
	MaxMappings int

	AcceptedKeys []AcceptedKeyConfig
	Community    *CommunityConfig

	Locators  []LocatorConfig
	Tunnel    TunnelConfig
	Instances []InstanceConfig
	Proxy     ProxyConfig
	Relay     RelayConfig
	Names     NamesConfig
	Web       ListenConfig
	Metrics   ListenConfig

	// One of Push, Pull and Provider is the node's mapping system; with none, it is
	// a stand-alone Map-Server. Push may name Core or one of the others as its bootstrap.
	Push     *PushConfig
	Pull     *PullConfig
	Provider *ProviderConfig
	Core     *CoreConfig
	// DDT is the system if there is no other, and otherwise its parent.
	DDT *DDTConfig

	Sites []decent.Site

	exposed []string // the keys whose secrets are in files that other users can read
}

// NoDevice is the device of a node that is only part of the mapping system.
const NoDevice = "none"

// Encryption says whether tunnelled packets are encrypted.
type Encryption string

// The values of Encryption.
const (
	EncryptionRequired Encryption = "required"
	EncryptionOff      Encryption = "off"
)

// Cipher is the cipher that a node prefers.
type Cipher string

// The values of Cipher.
const (
	CipherAuto             Cipher = "auto"
	CipherAESGCM           Cipher = "aes-gcm"
	CipherChaCha20Poly1305 Cipher = "chacha20-poly1305"
)

// AcceptedKeyConfig is a section [[accepted-key]]: a key that the network is changing to or from.
type AcceptedKeyConfig struct {
	Key   trust.Key
	KeyID int
}

// networkKeys returns the key to send under, and the others.
func (c *Config) networkKeys() (current trust.Key, others []trust.Key) {
	for _, accepted := range c.AcceptedKeys {
		others = append(others, accepted.Key.WithID(uint8(accepted.KeyID)))
	}
	return c.Key.WithID(uint8(c.KeyID)), others
}

// TunnelConfig is the section [tunnel].
type TunnelConfig struct {
	Device        string
	Encryption    Encryption
	Cleartext     []netip.Prefix
	Cipher        Cipher
	RekeyInterval time.Duration
	RekeyPackets  int
	MTU           int
	NoOffload     bool

	ProbeInterval   time.Duration
	MapCacheSize    int
	MulticastRoutes []wire.EID
	UnderlayGroup   netip.Addr

	LocatorStatusBits, EchoNonce, Gleaning bool
	MapVersion                             int
}

// LocatorConfig is a section [[locator]]. Its priority and weight are as given, 0 too.
type LocatorConfig struct {
	Address, Public  netip.Addr
	Priority, Weight int
	Via              []netip.Addr
}

// InstanceConfig is a section [[instance]].
type InstanceConfig struct {
	ID        int
	Device    string
	Namespace string
}

// ProxyConfig is the section [proxy].
type ProxyConfig struct {
	PETRs         []netip.Addr
	PETRRoutes    []wire.EID
	PITRs         []netip.Addr
	ServePETR     []wire.EID
	ServePITR     bool
	Reencapsulate bool
}

// RelayConfig is the section [relay].
type RelayConfig struct {
	NoServe   bool
	LimitMbps int // 0 is no limit
}

// NamesConfig is the section [names].
type NamesConfig struct{ NoServe, NoResolved bool }

// ListenConfig is the section [web], or [metrics].
type ListenConfig struct{ Listen netip.AddrPort }

// Transport is how a Map-Register reaches all of a seed-group.
type Transport string

// The values of Transport.
const (
	TransportRLE       Transport = "rle"
	TransportMulticast Transport = "multicast"
)

// SystemKind names a kind of mapping system, and its section.
type SystemKind string

// The values of SystemKind.
const (
	SystemPush       SystemKind = "push"
	SystemPull       SystemKind = "pull"
	SystemProvider   SystemKind = "provider"
	SystemDDT        SystemKind = "ddt"
	SystemCore       SystemKind = "core"
	SystemStandalone SystemKind = "stand-alone"
)

// GroupConfig is what [push] and [core] have in common.
type GroupConfig struct {
	Group               push.Target
	Seeds               []push.Target
	Transport           Transport
	MulticastInterfaces []string
	MulticastTTL        int
	NoSubscribe         bool
	MembershipInterval  time.Duration
	DNSServers          []netip.AddrPort
	DNSRefresh          time.Duration
}

// PushConfig is the section [push].
type PushConfig struct {
	GroupConfig
	Bootstrap SystemKind
}

// CoreConfig is the section [core]: a second seed-group, which holds member lists.
type CoreConfig struct {
	GroupConfig
	Key trust.Key
}

// ProviderConfig is the section [provider].
type ProviderConfig struct {
	MapServers   []netip.Addr
	MapResolvers []netip.Addr
	Key          trust.Key
	KeyID        int
	Auth         trust.Scheme
	LISPSec      bool
	NoProxyReply bool
	Subscribe    bool
}

const (
	defaultNetwork    = "decent"
	defaultStateDir   = "/var/lib/decent"
	defaultLookupRate = 10_000
	// defaultMaxMappings lets one site have two million.
	defaultMaxMappings = 4_000_000
	minMaxMappings     = 100
	defaultDevice      = "lisp0"
	// defaultMTU leaves, on a 1,500-byte IPv6 underlay, room for the headers of
	// encryption and of a relay.
	defaultMTU = 1360
	// defaultProbeInterval finds a dead path in about a second.
	defaultProbeInterval = 400 * time.Millisecond
	minProbeInterval     = 100 * time.Millisecond
	defaultRekeyInterval = 2 * time.Minute
	defaultRekeyPackets  = 1 << 28
	defaultMapCacheSize  = 250_000
	defaultReplicas      = 2
	defaultDNSRefresh    = 30 * time.Second
	// A subscription lasts four minutes, and the look-up renews it.
	defaultSubscribedInterval = 2 * time.Minute
	defaultPollInterval       = time.Minute
)

// withDefaults returns a copy in which every zero field has its default.
func (c Config) withDefaults() Config {
	if c.Name == "" {
		c.Name, _ = os.Hostname() // a node can do without a name
	}
	c.Network = cmp.Or(c.Network, defaultNetwork)
	c.MaxMappings = cmp.Or(c.MaxMappings, defaultMaxMappings)
	c.StateDir = cmp.Or(c.StateDir, defaultStateDir)
	c.Tunnel.Device = cmp.Or(c.Tunnel.Device, defaultDevice)
	c.Tunnel.Encryption = cmp.Or(c.Tunnel.Encryption, EncryptionRequired)
	c.Tunnel.Cipher = cmp.Or(c.Tunnel.Cipher, CipherAuto)
	c.Tunnel.RekeyInterval = cmp.Or(c.Tunnel.RekeyInterval, defaultRekeyInterval)
	c.Tunnel.RekeyPackets = cmp.Or(c.Tunnel.RekeyPackets, defaultRekeyPackets)
	c.Tunnel.MTU = cmp.Or(c.Tunnel.MTU, defaultMTU)
	c.Tunnel.ProbeInterval = cmp.Or(c.Tunnel.ProbeInterval, defaultProbeInterval)
	c.Tunnel.MapCacheSize = cmp.Or(c.Tunnel.MapCacheSize, defaultMapCacheSize)
	for _, locator := range c.Locators {
		if locator.Address.IsValid() && !slices.Contains(c.RLOCs, locator.Address) {
			c.RLOCs = append(slices.Clone(c.RLOCs), locator.Address)
		}
	}
	if c.Push != nil {
		c.Push = &PushConfig{c.Push.withDefaults(), c.Push.Bootstrap}
	}
	if c.Core != nil {
		c.Core = &CoreConfig{c.Core.withDefaults(), c.Core.Key}
	}
	if c.Pull != nil {
		c.Pull = new(*c.Pull)
		c.Pull.Replicas = cmp.Or(c.Pull.Replicas, defaultReplicas)
		c.Pull.DNSRefresh = cmp.Or(c.Pull.DNSRefresh, defaultDNSRefresh)
	}
	if c.Provider != nil {
		c.Provider = new(*c.Provider)
		if len(c.Provider.MapResolvers) == 0 {
			c.Provider.MapResolvers = slices.Clone(c.Provider.MapServers)
		}
	}
	return c
}

func (g GroupConfig) withDefaults() GroupConfig {
	g.Transport = cmp.Or(g.Transport, TransportRLE)
	g.MulticastTTL = cmp.Or(g.MulticastTTL, 1)
	g.DNSRefresh = cmp.Or(g.DNSRefresh, defaultDNSRefresh)
	if g.NoSubscribe {
		g.MembershipInterval = cmp.Or(g.MembershipInterval, defaultPollInterval)
	}
	g.MembershipInterval = cmp.Or(g.MembershipInterval, defaultSubscribedInterval)
	return g
}

// Domain returns what the nodes' names are under in DNS.
func (c *Config) Domain() string { return cmp.Or(c.Network, defaultNetwork) + ".internal" }

// System returns the kind of the node's own mapping system.
func (c *Config) System() SystemKind {
	switch {
	case c.Push != nil:
		return SystemPush
	case c.Pull != nil:
		return SystemPull
	case c.Provider != nil:
		return SystemProvider
	case c.DDT != nil:
		return SystemDDT
	default:
		return SystemStandalone
	}
}
