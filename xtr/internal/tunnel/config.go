// Package tunnel is the data plane of RFC 9300: the ITR, which takes packets from
// a TUN device and encapsulates them, and the ETR, which does the reverse.
//
// Each core has a lane: its own device queue and sockets, and a goroutine for each
// direction. Lanes share nothing that is locked, and allocate nothing for a packet.
package tunnel

import (
	"net/netip"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/egress"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
)

// Config is what [Open] needs.
type Config struct {
	Endpoint  *decent.Endpoint
	Guard     *egress.Guard
	Instances []Instance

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

	// Control gets what follows the data header in instance-ID 0xffffff.
	Control func(inner []byte, from netip.Addr)
}

// An Instance is one virtual network, with its own device.
type Instance struct {
	ID        uint32
	Device    string
	Namespace string // the path of the one to put the device in, if not this one

	EIDs       []netip.Prefix // this node's: hosts go on the device
	Groups     []netip.Prefix // that it receives without a join
	Overlay    []netip.Prefix
	PETRRoutes []netip.Prefix // outside the overlay, to be reached through a PETR
	ServePETR  []netip.Prefix // outside the overlay, to be reached through this node
	Routes     []netip.Prefix // all that leads into the device
}

// A Stranger is an RLOC that sent a packet whose source is outside the overlay.
type Stranger struct {
	RLOC, Source netip.Addr
	At           time.Time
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
	dropTooBig        decent.Reason = "too-big"
	dropLoop          decent.Reason = "tunnel-loop"
	dropThirdHeader   decent.Reason = "too-many-lisp-headers"
	dropTTL           decent.Reason = "ttl-expired"
	dropOverload      decent.Reason = "overload"
	dropSendFailed    decent.Reason = "send-failed"
)
