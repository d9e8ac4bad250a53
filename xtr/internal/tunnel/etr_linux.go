package tunnel

import (
	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/udp"
)

// An etr decapsulates what arrives at one socket.
type etr struct {
	*Tunnel
	receiver *udp.Receiver
	outlets  []outlet
}

// An outlet leads to one instance's device.
type outlet struct {
	*instance
	coalescer *packet.Coalescer
}

func (t *Tunnel) newETR(socket *udp.Socket, lane int) *etr {
	r := &etr{Tunnel: t, receiver: socket.NewReceiver()}
	for _, in := range t.instances {
		writer := in.device.Queues[lane].NewWriter()
		r.outlets = append(r.outlets, outlet{in, packet.NewCoalescer(in.device.Offload, func(parts [][]byte) {
			if !writer.Write(parts) {
				t.drops.Count(dropDeviceRefused)
			}
		})})
	}
	return r
}

func (r *etr) run() {
	for {
		trains, err := r.receiver.Read()
		if err != nil {
			return
		}
		for i := range trains {
			train := &trains[i]
			for rest, more := train.Data, true; more; more = len(rest) > 0 {
				size := min(train.Size, len(rest))
				if reason := r.decapsulate(rest[:size], train); reason != "" {
					r.drops.Count(reason)
				}
				rest = rest[size:]
			}
		}
		for _, out := range r.outlets {
			out.coalescer.Flush()
		}
	}
}

// decapsulate passes one packet on, or returns why not.
func (r *etr) decapsulate(data []byte, outer *udp.Train) decent.Reason {
	header, err := wire.DecodeDataHeader(data)
	switch {
	case err != nil:
		return dropTruncated
	case header.KeyID != 0:
		return dropEncrypted
	case header.Instance == wire.ControlInstance:
		r.config.Control(data[wire.DataHeaderSize:], outer.From.Addr())
		return ""
	}
	out := r.outlet(header.Instance)
	if out == nil {
		return dropInstance
	}
	p, ok := packet.Parse(data[wire.DataHeaderSize:])
	switch {
	case !ok:
		return dropBadPacket
	case !out.local.Contains(p.Destination()):
		return dropNotOurs
	case !p.Decapsulate(outer.TTL, outer.TOS):
		return dropCongestion
	}
	out.coalescer.Add(p)
	return ""
}

func (r *etr) outlet(instance uint32) *outlet {
	for i := range r.outlets {
		if r.outlets[i].ID == instance {
			return &r.outlets[i]
		}
	}
	return nil
}
