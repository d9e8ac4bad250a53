package wire

// This file has the LCAFs that serve as look-up keys.

const max24 = 1<<24 - 1

// InstanceID places an address in a virtual network (type 2). With no address
// it is the range of instance-IDs whose first MaskLen bits are those of ID.
type InstanceID struct {
	ID      uint32
	MaskLen uint8
	Address Address
}

func (a InstanceID) wrapped() Address { return a.Address }

func (a InstanceID) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafInstanceID, a.MaskLen))
	w.u32(a.ID)
	w.address(a.Address)
}

// PortRange is the ports from Low to High, both included.
type PortRange struct{ Low, High uint16 }

// ApplicationData narrows an address to one kind of traffic (type 4).
type ApplicationData struct {
	Class                   uint32 // TOS, traffic class or flow label; 24 bits
	Protocol                uint8
	LocalPorts, RemotePorts PortRange
	Address                 Address
}

func (a ApplicationData) wrapped() Address { return a.Address }

func (a ApplicationData) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafApplicationData, 0))
	w.u32(w.within("traffic class", int(a.Class), max24)<<8 | uint32(a.Protocol))
	for _, ports := range []PortRange{a.LocalPorts, a.RemotePorts} {
		w.u16(ports.Low)
		w.u16(ports.High)
	}
	w.address(a.Address)
}

func (r *reader) applicationData() ApplicationData {
	word := r.u32()
	return ApplicationData{
		Class:       word >> 8,
		Protocol:    uint8(word),
		LocalPorts:  PortRange{r.u16(), r.u16()},
		RemotePorts: PortRange{r.u16(), r.u16()},
		Address:     r.address(),
	}
}

// OpaqueKey is a key of any format, cut into equal fields (type 6).
type OpaqueKey struct {
	LastField uint8  // the number of fields, less one
	Wildcards uint16 // a set bit leaves that field out of the look-up
	Key       []byte
}

func (a OpaqueKey) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafOpaqueKey, 0))
	w.u8(a.LastField)
	w.u16(a.Wildcards)
	w.raw(a.Key)
}

// MulticastInfo is an (S,G) or (*,G) pair (type 9).
type MulticastInfo struct {
	InstanceID          uint32
	SourceLen, GroupLen uint8
	Source, Group       Address
}

func (a MulticastInfo) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafMulticastInfo, 0))
	w.u32(a.InstanceID)
	w.prefixPair(a.SourceLen, a.GroupLen, a.Source, a.Group)
}

func (r *reader) multicastInfo() MulticastInfo {
	id := r.u32()
	r.u16()
	return MulticastInfo{InstanceID: id, SourceLen: r.u8(), GroupLen: r.u8(), Source: r.address(), Group: r.address()}
}

// SourceDest keys a mapping by both ends of a flow (type 12).
type SourceDest struct {
	SourceLen, DestLen uint8
	Source, Dest       Address
}

func (a SourceDest) encode(w *writer) {
	defer w.endLCAF(w.beginLCAF(lcafSourceDest, 0))
	w.prefixPair(a.SourceLen, a.DestLen, a.Source, a.Dest)
}

func (w *writer) prefixPair(firstLen, secondLen uint8, first, second Address) {
	w.out = append(w.out, 0, 0, firstLen, secondLen)
	w.address(first)
	w.address(second)
}
