package wire

// DataHeaderSize is the length of an encoded [DataHeader].
const DataHeaderSize = 8

// DataHeader precedes every tunnelled packet (RFC 9300 §5.3):
//
//	|N|L|E|V|I|R|K|K|            Nonce/Map-Version                  |
//	|                 Instance ID/Locator-Status-Bits               |
//
// Fields wider than their place in the header are cut to it.
type DataHeader struct {
	HasNonce    bool
	EchoRequest bool   // only with a nonce
	Nonce       uint32 // 24 bits

	HasVersions                bool   // only without a nonce
	SourceVersion, DestVersion uint16 // 12 bits each

	HasInstance bool
	Instance    uint32 // 24 bits

	HasLocatorStatus bool
	LocatorStatus    uint32 // 8 bits beside an instance-ID, else 32

	KeyID uint8 // from 1 to 3 if the packet is encrypted (RFC 8061)
}

const (
	dataNonce uint32 = 1 << (31 - iota)
	dataLocatorStatus
	dataEcho
	dataVersions
	dataInstance
)

// Append appends the encoded header to dst.
func (h DataHeader) Append(dst []byte) []byte {
	first := uint32(h.KeyID&3)<<24 | when(h.HasLocatorStatus, dataLocatorStatus) | when(h.HasInstance, dataInstance)
	switch {
	case h.HasNonce:
		first |= dataNonce | when(h.EchoRequest, dataEcho) | h.Nonce&max24
	case h.HasVersions:
		first |= dataVersions | uint32(h.SourceVersion&maxMapVersion)<<12 | uint32(h.DestVersion&maxMapVersion)
	}
	second := when(h.HasLocatorStatus, h.LocatorStatus)
	if h.HasInstance {
		second = h.Instance<<8 | second&0xff
	}
	return be.AppendUint32(be.AppendUint32(dst, first), second)
}

// DecodeDataHeader reads the header at the start of b.
func DecodeDataHeader(b []byte) (DataHeader, error) {
	if len(b) < DataHeaderSize {
		return DataHeader{}, ErrTruncated
	}
	first, second := be.Uint32(b), be.Uint32(b[4:])
	h := DataHeader{KeyID: b[0] & 3, HasInstance: first&dataInstance != 0, HasLocatorStatus: first&dataLocatorStatus != 0}
	switch {
	case first&dataNonce != 0: // N wins over V
		h.HasNonce, h.EchoRequest, h.Nonce = true, first&dataEcho != 0, first&max24
	case first&dataVersions != 0:
		h.HasVersions, h.SourceVersion, h.DestVersion = true, uint16(first>>12)&maxMapVersion, uint16(first)&maxMapVersion
	}
	if h.HasInstance {
		h.Instance, second = second>>8, second&0xff
	}
	h.LocatorStatus = when(h.HasLocatorStatus, second)
	return h, nil
}
