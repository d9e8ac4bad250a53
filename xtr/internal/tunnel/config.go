// Package tunnel is the data plane of RFC 9300: the ITR, which takes packets from
// a TUN device and encapsulates them, and the ETR, which does the reverse.
//
// Each core has its own device queue and its own socket, and a goroutine for each.
// They share nothing that is locked, and allocate nothing for a packet.
package tunnel

import (
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/xtr/internal/mapcache"
)

// Config is what [Open] needs.
type Config struct {
	Endpoint  *decent.Endpoint
	Instances []Instance
	MTU       int
	Offload   bool
	// Control gets what follows the data header in instance-ID 0xffffff.
	Control func(inner []byte, from netip.Addr)
}

// An Instance is one virtual network, with its own device.
type Instance struct {
	ID     uint32
	Device string
	EIDs   []netip.Prefix // this node's: hosts go on the device
	Routes []netip.Prefix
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
	dropCongestion    decent.Reason = "congestion-without-ecn"
	dropDeviceRefused decent.Reason = "device-refused"
	dropNoMapping     decent.Reason = "no-mapping"
	dropNoLocator     decent.Reason = "no-usable-locator"
	dropLoop          decent.Reason = "tunnel-loop"
	dropTTL           decent.Reason = "ttl-expired"
	dropSendFailed    decent.Reason = "send-failed"
)
