// Package tunnel is the data plane of RFC 9300: the ITR, which takes packets from
// a TUN device and encapsulates them, and the ETR, which does the reverse.
//
// Each core has a lane: its own device queue and sockets, and a goroutine for each
// direction. Lanes share nothing that is locked, and allocate nothing for a packet.
package tunnel

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/egress"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mesh"
	"github.com/lisp-decent/lisp-decent/xtr/internal/session"
	"github.com/lisp-decent/lisp-decent/xtr/internal/traffic"
)

// Config is what [Open] needs.
type Config struct {
	Endpoint  *decent.Endpoint
	Guard     *egress.Guard
	Instances []Instance
	Devices   *Devices
	Traffic   *traffic.Table

	Policy   Policy
	Sessions *session.Table // needed if it Encrypts, or has a Mesh
	Encrypts bool
	Mesh     *mesh.Mesh // or nil

	MTU           int
	Offload       bool
	ProbeInterval time.Duration
	CacheSize     int

	LocatorStatusBits, EchoNonce, Gleaning bool

	// PETRs take what is sent to an instance's PETRRoutes, the first that works.
	// They and the PITRs may deliver packets whose source is outside the overlay.
	PETRs, PITRs []netip.Addr
	// ServePITR lets any source send into the tunnel.
	ServePITR bool
	// Reencapsulate passes on what arrives for another node's EID.
	Reencapsulate bool

	// UnderlayGroup, if set, is where this node asks to be sent its multicast.
	UnderlayGroup netip.Addr
	// Reserved reports whether a group's registration is not the applications' to change.
	Reserved func(group wire.EID) bool

	// Control gets the packets in instance-ID 0xffffff, and those from a control port. If
	// one holds a relayed packet, it returns that and its sender.
	Control func(packet []byte, from netip.AddrPort, local netip.Addr) ([]byte, netip.Addr)
}

// A Policy says which key is for whom.
type Policy interface {
	// At returns the domain of the router at an RLOC of an EID, and whether its data goes in clear.
	At(eid wire.EID, rloc netip.Addr, ofSite bool) (domain *trust.Domain, isClear bool)
	// IsSite reports whether one of this node's sites may register an EID.
	IsSite(eid wire.EID) bool
	// IsClear reports whether data to and from an RLOC goes in clear, whatever its EID.
	IsClear(rloc netip.Addr) bool
}

// An Instance is one virtual network, with its own device.
type Instance struct {
	ID        uint32
	Device    string
	Namespace string // the path of the one to put the device in, if not this one

	EIDs       []netip.Prefix // this node's: hosts go on the device
	Groups     []netip.Prefix // that it receives without a join
	Overlay    []netip.Prefix
	Sites      []netip.Prefix // whose traffic passes through this node
	PETRRoutes []netip.Prefix // outside the overlay, to be reached through a PETR
	ServePETR  []netip.Prefix // outside the overlay, to be reached through this node
	Routes     []netip.Prefix // all that leads into the device
}

// A Suspect is a data packet that was dropped for a reason that an operator should hear of.
type Suspect struct {
	Reason       decent.Reason
	RLOC, Source netip.Addr
	Name         string // of its sender, in a community
	At           time.Time
}

var suspicions = [...]decent.Reason{dropForeignSource, dropSpoofed, dropCleartext, dropEncrypted}

// Problem words it.
func (s Suspect) Problem() decent.Problem {
	p, sender := decent.Problem{Code: string(s.Reason)}, s.RLOC.String()
	if s.Name != "" {
		sender = fmt.Sprintf("%q at %v", s.Name, s.RLOC)
	}
	switch s.Reason {
	case dropForeignSource:
		p.Message = fmt.Sprintf("%s sends packets from %v, which is outside the overlay, so they are dropped", sender, s.Source)
		p.Fix = "if it is a proxy, list every RLOC that it has in petrs or pitrs; otherwise add that prefix to overlay or resolve"
	case dropSpoofed:
		p.Message = fmt.Sprintf("%s sends packets from %v, which is not its own, so they are dropped", sender, s.Source)
		p.Fix = "if the address should be its own, add it to that node's eids; if it does this on purpose, revoke it or change the key"
	case dropEncrypted:
		p.Message = fmt.Sprintf("%s sends encrypted packets, and this node's encryption is off, so they are dropped", sender)
		p.Fix = `remove encryption = "off" here, or list this node in cleartext in [tunnel] there`
	default:
		p.Message = fmt.Sprintf("%s sends packets in clear, so they are dropped", sender)
		p.Fix = `turn its encryption on; for a router that has none, write legacy = true in its [[site]], or list it in cleartext in [tunnel]`
	}
	return p
}

// DeviceStatus is a snapshot of one instance.
type DeviceStatus struct {
	Name     string
	Instance uint32
	Offload  bool
	Cache    []*mapcache.Entry
}

const (
	dropTruncated     decent.Reason = "truncated"
	dropBadPacket     decent.Reason = "bad-inner-packet"
	dropEncrypted     decent.Reason = "encrypted-data"
	dropCleartext     decent.Reason = "cleartext-data"
	dropSpoofed       decent.Reason = "spoofed-source"
	dropInstance      decent.Reason = "unknown-instance"
	dropNotOurs       decent.Reason = "not-our-eid"
	dropNotJoined     decent.Reason = "group-not-joined"
	dropForeignSource decent.Reason = "source-outside-overlay"
	dropVersion       decent.Reason = "wrong-map-version"
	dropCongestion    decent.Reason = "congestion-without-ecn"
	dropDeviceRefused decent.Reason = "device-refused"
	dropNoMapping     decent.Reason = "no-mapping"
	dropNoReceiver    decent.Reason = "no-receiver"
	dropNoLocator     decent.Reason = "no-usable-locator"
	dropNoRelay       decent.Reason = "no-relay"
	dropTooBig        decent.Reason = "too-big"
	dropLoop          decent.Reason = "tunnel-loop"
	dropThirdHeader   decent.Reason = "too-many-lisp-headers"
	dropTTL           decent.Reason = "ttl-expired"
	dropOverload      decent.Reason = "overload"
	dropSendFailed    decent.Reason = "send-failed"
)
