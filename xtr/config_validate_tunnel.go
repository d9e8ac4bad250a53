package xtr

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tomlfile"
	"github.com/lisp-decent/lisp-decent/xtr/internal/tunnel"
)

// This file validates the sections that describe the data plane.

const (
	minMTU          = 1280 // what IPv6 needs
	maxMTU          = 9000
	maxMapVersion   = 4095
	minRekeyPackets = 1000
	maxRekeyPackets = 1 << 30
	maxHops         = 4
)

func (v validator) locators() {
	var seen []netip.Addr
	for i, l := range v.Locators {
		path := tomlfile.Element("locator", i)
		v.require(l.Address.IsValid(), path+".address", `it is missing; write one of this host's addresses, as in address = "192.0.2.1"`)
		v.require(!slices.Contains(seen, l.Address), path+".address", "another [[locator]] has this address; remove one")
		seen = append(seen, l.Address)
		v.between(path+".priority", l.Priority, 0, wire.Unusable)
		v.between(path+".weight", l.Weight, 0, 255)
		v.hosts(path+".via", l.Via)
		v.require(len(l.Via) <= maxHops, path+".via", fmt.Sprintf("list %d at most", maxHops))
	}
}

func (v validator) tunnel() {
	t := v.Tunnel
	oneOf(v, "tunnel.encryption", t.Encryption, EncryptionRequired, EncryptionOff)
	oneOf(v, "tunnel.cipher", t.Cipher, CipherAuto, CipherAESGCM, CipherChaCha20Poly1305)
	v.require(t.RekeyInterval >= time.Second, "tunnel.rekey-interval", `write "1s" or more`)
	v.between("tunnel.rekey-packets", t.RekeyPackets, minRekeyPackets, maxRekeyPackets)
	v.require(!t.Gleaning || t.Encryption == EncryptionOff, "tunnel.gleaning", `it would let any node send from any address; write encryption = "off", or remove this`)
	v.between("tunnel.mtu", t.MTU, minMTU, maxMTU)
	v.between("tunnel.map-version", t.MapVersion, 0, maxMapVersion)
	v.require(t.MapCacheSize > 0, "tunnel.map-cache-size", "write a number of at least 1")
	v.require(t.ProbeInterval >= minProbeInterval, "tunnel.probe-interval", fmt.Sprintf("write %q or more", minProbeInterval))
	v.eidList("tunnel.multicast-routes", t.MulticastRoutes)
	for i, eid := range t.MulticastRoutes {
		v.require(eid.Kind() == wire.KindGroup && eid.Source().Bits() == 0, tomlfile.Element("tunnel.multicast-routes", i),
			fmt.Sprintf(`%v is not a multicast prefix; write one such as "239.77.0.0/16"`, eid))
	}
	if t.UnderlayGroup.IsValid() {
		v.require(t.UnderlayGroup.IsMulticast(), "tunnel.underlay-group", `write a multicast address, such as "239.255.77.1"`)
		v.require(t.Encryption == EncryptionOff, "tunnel.underlay-group", `one packet for all cannot be encrypted for each; write encryption = "off", or remove this`)
		v.reachable("tunnel.underlay-group", t.UnderlayGroup)
	}
}

var deviceName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}$`)

func (v validator) device(path, name string) {
	v.require(deviceName.MatchString(name), path, fmt.Sprintf(`%q cannot name a device; write up to 15 letters and digits, such as "lisp0"`, name))
}

func (v validator) devices() {
	v.device("tunnel.device", v.Tunnel.Device)
	all := v.instances()
	for i, configured := range v.Instances {
		path := tomlfile.Element("instance", i) + ".id"
		v.require(slices.ContainsFunc(all, func(in tunnel.Instance) bool { return int(in.ID) == configured.ID }), path,
			fmt.Sprintf(`the node has no device in this instance-ID; add a prefix such as "[%d]10.77.0.0/16" to overlay`, configured.ID))
		v.require(v.instanceIndex(uint32(configured.ID)) == i, path, "another [[instance]] has this ID; remove one")
	}
	for path, eids := range map[string][]wire.EID{
		"proxy.petr-routes": v.Proxy.PETRRoutes, "proxy.serve-petr": v.Proxy.ServePETR, "tunnel.multicast-routes": v.Tunnel.MulticastRoutes,
	} {
		for i, eid := range eids {
			v.require(slices.ContainsFunc(all, func(in tunnel.Instance) bool { return in.ID == eid.Instance() }), tomlfile.Element(path, i),
				fmt.Sprintf("the node has no device in instance-ID %d; write the prefix with the instance-ID of overlay", eid.Instance()))
		}
	}
	for i, in := range all {
		path := "tunnel.device"
		if n := v.instanceIndex(in.ID); n >= 0 {
			path = tomlfile.Element("instance", n) + ".device"
		}
		if in.Device != v.Tunnel.Device {
			v.device(path, in.Device)
		}
		v.require(in.ID <= wire.ControlInstance, "overlay",
			fmt.Sprintf("a data packet has no room for instance-ID %d; write one below %d", in.ID, wire.ControlInstance))
		for _, other := range all[:i] {
			v.require(in.Device != other.Device, path, fmt.Sprintf("instance-ID %d has the device %s too; write another name", other.ID, in.Device))
			v.require(in.Namespace != other.Namespace || !overlap(in, other), "overlay", fmt.Sprintf(
				`instance-IDs %d and %d have addresses in common, which one routing table cannot tell apart; add [[instance]] with id = %[2]d and namespace = "a name from ip netns"`,
				other.ID, in.ID))
		}
	}
}

func overlap(a, b tunnel.Instance) bool {
	return slices.ContainsFunc(slices.Concat(a.EIDs, a.Overlay), func(p netip.Prefix) bool {
		return slices.ContainsFunc(slices.Concat(b.EIDs, b.Overlay), p.Overlaps)
	})
}

func (v validator) proxy() {
	p := v.Proxy
	v.hosts("proxy.petrs", p.PETRs)
	v.hosts("proxy.pitrs", p.PITRs)
	v.reachable("proxy.petrs", p.PETRs...)
	v.require(len(p.PETRs) <= maxRLOCs, "proxy.petrs", fmt.Sprintf("list %d at most", maxRLOCs))
	v.unicastPrefixes("proxy.petr-routes", p.PETRRoutes)
	v.unicastPrefixes("proxy.serve-petr", p.ServePETR)
	v.require(len(p.PETRRoutes) == 0 || len(p.PETRs) > 0, "proxy.petr-routes", `say through which node, as in petrs = ["192.0.2.9"]`)
	v.require(len(p.PETRs) == 0 || len(p.PETRRoutes) > 0, "proxy.petrs", `say what to send there, as in petr-routes = ["0.0.0.0/0"]`)
	v.require(!v.forwards() && len(p.PETRs) == 0 && !p.Reencapsulate || len(v.instances()) > 0, "proxy",
		"a proxy needs a tunnel; write an overlay, and a device other than none")
}
