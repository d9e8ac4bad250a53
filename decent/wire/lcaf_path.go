package wire

// This file has the LCAFs that describe the way to a site.

// NATTraversal tells a node how it looks from outside its NAT (type 7).
type NATTraversal struct {
	MapServerPort, ETRPort           uint16
	GlobalETR, MapServer, PrivateETR Address
	RTRs                             []Address
}

func (a NATTraversal) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafNATTraversal, 0))
	w.u16(a.MapServerPort)
	w.u16(a.ETRPort)
	for _, address := range append([]Address{a.GlobalETR, a.MapServer, a.PrivateETR}, a.RTRs...) {
		w.address(address)
	}
}

func (r *reader) natTraversal() NATTraversal {
	return NATTraversal{
		MapServerPort: r.u16(),
		ETRPort:       r.u16(),
		GlobalETR:     r.address(),
		MapServer:     r.address(),
		PrivateETR:    r.address(),
		RTRs:          r.addresses(),
	}
}

// A Hop is one re-encapsulating router on an [ExplicitPath].
type Hop struct {
	Lookup  bool // the address is an EID, to be resolved first
	Probe   bool // it answers RLOC-probes
	Strict  bool // it may not be skipped
	Address Address
}

// ExplicitPath is an Explicit Locator Path (type 10).
type ExplicitPath []Hop

func (a ExplicitPath) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafExplicitPath, 0))
	for _, hop := range a {
		w.u16(when[uint16](hop.Lookup, 4) | when[uint16](hop.Probe, 2) | when[uint16](hop.Strict, 1))
		w.address(hop.Address)
	}
}

func (r *reader) explicitPath() ExplicitPath {
	var path ExplicitPath
	for r.more() {
		bits := r.u16()
		path = append(path, Hop{Lookup: bits&4 != 0, Probe: bits&2 != 0, Strict: bits&1 != 0, Address: r.address()})
	}
	return path
}

// ReceiverLevel is the level at which an ETR joins a replication list (RFC 8378 §5.1.2).
const ReceiverLevel = 128

// An RLEEntry is one receiver of a replicated packet.
type RLEEntry struct {
	Level   uint8
	Address Address
}

// RLE is a replication list (type 13).
type RLE []RLEEntry

func (a RLE) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafRLE, 0))
	for _, entry := range a {
		w.u32(uint32(entry.Level))
		w.address(entry.Address)
	}
}

func (r *reader) rle() RLE {
	var list RLE
	for r.more() {
		list = append(list, RLEEntry{Level: uint8(r.u32()), Address: r.address()})
	}
	return list
}

// ReplicationList returns the replication list that a is, or that it holds in
// an AFI list, as lispers.net sends it.
func ReplicationList(a Address) (RLE, bool) {
	switch a := a.(type) {
	case RLE:
		return a, true
	case AFIList:
		for _, element := range a {
			if list, ok := element.(RLE); ok {
				return list, true
			}
		}
	}
	return nil, false
}
