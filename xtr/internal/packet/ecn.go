package packet

// The ECN field: the low two bits of the TOS.
const (
	notECT  = 0
	ect1    = 1
	ect0    = 2
	ecnCE   = 3
	ecnMask = 3
)

// Decapsulate carries the outer header's TTL, DSCP and ECN into the packet
// (RFC 9300 §5.3, RFC 6040 §4.2). It reports false if the packet must be dropped:
// the underlay marked congestion on it, and its sender would not understand that.
func (p IP) Decapsulate(outerTTL, outerTOS uint8) bool {
	if outerTTL < p.TTL() {
		p.SetTTL(outerTTL)
	}
	tos := p.TOS()
	if tos == outerTOS {
		return true
	}
	ecn := tos & ecnMask
	switch outer := outerTOS & ecnMask; {
	case outer == ecnCE && ecn == notECT:
		return false
	case outer == ecnCE || outer == ect1 && ecn == ect0:
		ecn = outer
	}
	p.SetTOS(outerTOS&^ecnMask | ecn)
	return true
}
