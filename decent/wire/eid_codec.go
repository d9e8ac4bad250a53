package wire

import (
	"fmt"
	"net/netip"
)

// NewEID returns the EID that an address and a mask length stand for in a record.
func NewEID(a Address, maskLen uint8) (EID, error) {
	var instance uint32
	if outer, ok := a.(InstanceID); ok && outer.Address != nil {
		instance, a = outer.ID, outer.Address
	}
	// RFC 8060 §4.10.2 and §4.10.3 let a MAC or a name stand alone in a list.
	if list, ok := a.(AFIList); ok && len(list) == 1 {
		switch list[0].(type) {
		case IP, MAC, Name:
			a = list[0]
		}
	}
	switch a := a.(type) {
	case nil:
		return EID{}, nil
	case IP:
		p, err := prefixOf(a, maskLen)
		return PrefixEID(instance, p), err
	case MAC:
		return MACEID(instance, a), nil
	case Name:
		// The NUL gives the length; lispers.net sends a mask length of 0.
		return NameEID(instance, string(a)), nil
	case MulticastInfo:
		source, sourceIsIP := a.Source.(IP)
		if group, ok := a.Group.(IP); ok && (a.Source == nil || sourceIsIP && source.Is4() == group.Is4()) {
			return groupOf(a, source, group)
		}
	}
	encoded, err := AppendAddress(nil, a)
	return EID{kind: KindOther, instance: instance, rest: string(encoded), bits: maskLen}, err
}

func groupOf(info MulticastInfo, source, group IP) (EID, error) {
	groups, err := prefixOf(group, info.GroupLen)
	if err != nil {
		return EID{}, err
	}
	var sources netip.Prefix
	if info.Source != nil {
		sources, err = prefixOf(source, info.SourceLen)
	}
	return GroupEID(info.InstanceID, sources, groups), err
}

func prefixOf(a IP, maskLen uint8) (netip.Prefix, error) {
	p := netip.PrefixFrom(a.Addr, int(maskLen))
	if !p.IsValid() {
		return p, fmt.Errorf("%w: %v/%d", ErrMaskLength, a, maskLen)
	}
	return p, nil
}

// Address returns e as a record carries it, without the mask length.
func (e EID) Address() Address {
	var a Address
	switch e.kind {
	case KindNone:
		return nil
	case KindGroup:
		source := e.Source()
		return MulticastInfo{
			InstanceID: e.instance,
			SourceLen:  uint8(source.Bits()), Source: IP{source.Addr()},
			GroupLen: e.bits, Group: IP{e.Prefix().Addr()},
		}
	case KindIP:
		a = IP{e.Prefix().Addr()}
	case KindMAC:
		a = MAC([]byte(e.rest))
	case KindName:
		a = Name(e.rest)
	case KindOther:
		a, _, _ = DecodeAddress([]byte(e.rest)) // NewEID encoded it
	}
	// A nested instance-ID would be taken for this EID's own if it stood first.
	if inner, nested := a.(InstanceID); e.instance == 0 && (!nested || inner.Address == nil) {
		return a
	}
	return InstanceID{ID: e.instance, Address: a}
}

func (r *reader) eid(maskLen uint8) EID {
	e, err := NewEID(r.address(), maskLen)
	if err != nil {
		r.fail(err)
	}
	return e
}
