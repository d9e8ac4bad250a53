package wire

import "net/netip"

// Info is an Info-Request, or with NAT set an Info-Reply (draft-ermagan-lisp-nat-traversal §4):
//
//	|Type=7 |R|                      Reserved                       |
//	| nonce, authentication, TTL, EID, NAT-traversal LCAF (R)       |
type Info struct {
	Nonce uint64
	Auth  Auth
	TTL   TTL
	EID   EID
	NAT   *NATTraversal
}

const infoIsReply = 4

// AppendBinary implements [Message].
func (m *Info) AppendBinary(dst []byte) ([]byte, error) {
	w := writer{out: dst}
	w.header(TypeInfo, when(m.NAT != nil, bit(infoIsReply)), 0, m.Nonce)
	w.auth(m.Auth)
	w.u32(uint32(m.TTL))
	w.u16(uint16(m.EID.bits))
	w.address(m.EID.Address())
	if m.NAT != nil {
		w.address(*m.NAT)
	} else {
		w.address(nil)
	}
	return w.out, w.err
}

func (r *reader) info(word uint32) *Info {
	m := &Info{Nonce: r.u64(), Auth: r.auth(), TTL: TTL(r.u32()), EID: r.eid(uint8(r.u16()))}
	if word&bit(infoIsReply) != 0 {
		nat, isNAT := r.address().(NATTraversal)
		if m.NAT = &nat; !isNAT {
			r.failf(ErrMalformed, "an Info-Reply without an LCAF of type %d", lcafNATTraversal)
		}
	}
	return m
}

// nodePrefix is the discard prefix of RFC 6666, so a router that is given one of these
// addresses can do no harm with it.
var nodePrefix = netip.MustParsePrefix("100::/64")

// NodeRLOC returns the address that stands for a node wherever it is. Packets for it
// take whichever way works: a hole in a NAT, or a relay.
func NodeRLOC(id XTRID) netip.Addr {
	addr := nodePrefix.Addr().As16()
	copy(addr[8:], id[:])
	return netip.AddrFrom16(addr)
}

// IsNodeRLOC reports whether an address is such a one.
func IsNodeRLOC(addr netip.Addr) bool { return nodePrefix.Contains(addr) }

// A Hidden is a node that cannot be reached unasked, and what it says of the way to it.
type Hidden struct {
	RLOC netip.Addr // its node RLOC
	NATTraversal
}

// Address returns the form in which a locator has it.
func (h Hidden) Address() Address { return AFIList{IP{h.RLOC}, h.NATTraversal} }

// HiddenIn returns the hidden nodes in a locator's address.
func HiddenIn(a Address) (all []Hidden) {
	switch a := a.(type) {
	case AFIList:
		for i, element := range a {
			if nat, isNAT := element.(NATTraversal); isNAT && i > 0 {
				if node, _ := a[i-1].(IP); IsNodeRLOC(node.Addr) {
					all = append(all, Hidden{node.Addr, nat})
				}
			}
			all = append(all, HiddenIn(element)...)
		}
	case RLE:
		for _, entry := range a {
			all = append(all, HiddenIn(entry.Address)...)
		}
	}
	return all
}

// IsProbe reports whether an encoded message is an RLOC-probe or the reply to one.
func IsProbe(message []byte) bool {
	return TypeOf(message) == TypeMapRequest && message[0]&0x02 != 0 || TypeOf(message) == TypeMapReply && message[0]&0x08 != 0
}
