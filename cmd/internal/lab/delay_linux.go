package lab

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// framesUnderWay bounds what a slow link holds in each direction.
const framesUnderWay = 4096

// A SlowLink delays frames by relaying them between two TAP devices, so it needs
// no netem in the kernel. It is for timing exchanges, not for bulk traffic.
type SlowLink struct {
	inside, outside *os.File
	relays          sync.WaitGroup
}

// AttachSlow plugs a host in by a link that delays each direction.
func (n *LAN) AttachSlow(h *Host, delay time.Duration, addr netip.Prefix) (*SlowLink, error) {
	n.lab.links++
	name, port := h.nextInterface(), fmt.Sprintf("port%d", n.lab.links)
	inside, err := h.openTAP(name, n.mtu)
	if err != nil {
		return nil, err
	}
	outside, err := n.lab.fabric.openTAP(port, n.mtu)
	if err != nil {
		return nil, errors.Join(err, inside.Close())
	}
	l := &SlowLink{inside: inside, outside: outside}
	l.relay(inside, outside, delay)
	l.relay(outside, inside, delay)
	n.ports[h] = port
	if err := errors.Join(n.SetConnected(h, true), n.SetPlugged(h, true), h.PutAddress(name, addr)); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Close removes the link.
func (l *SlowLink) Close() {
	_, _ = l.inside.Close(), l.outside.Close() // a device has nothing to flush
	l.relays.Wait()
}

func (l *SlowLink) relay(from, to *os.File, delay time.Duration) {
	type frame struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan frame, framesUnderWay)
	l.relays.Go(func() {
		defer close(underWay)
		for buffer := make([]byte, 1<<16); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			underWay <- frame{bytes.Clone(buffer[:n]), time.Now().Add(delay)}
		}
	})
	l.relays.Go(func() {
		for f := range underWay {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.data) // a link that is down loses it
		}
	})
}

func (h *Host) openTAP(name string, mtu int) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	var tap *os.File
	err = h.Do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		// The file cannot be polled until it has its device.
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		tap = os.NewFile(uintptr(fd), name)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("make a TAP device on %s: %w", h.Name, err)
	}
	link, err := h.Netlink.LinkByName(name)
	if err == nil {
		err = h.Netlink.LinkSetMTU(link, mtu)
	}
	if err != nil {
		return nil, errors.Join(err, tap.Close())
	}
	return tap, nil
}
