// Package tun makes a Linux TUN device with a queue for each core and with
// segmentation offload, and gives it addresses and routes.
package tun

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/xtr/internal/packet"
	"github.com/lisp-decent/lisp-decent/xtr/internal/ready"
)

const clonePath = "/dev/net/tun"

// A Device lasts until it is closed or the process ends, however it ends. The
// kernel then removes its addresses and routes with it.
type Device struct {
	Name   string
	Queues []*Queue
	// Offload is what the device passes in packets of up to 64 KB.
	Offload packet.Joinable

	// What Configure has done.
	entered       bool
	addrs, routes []netip.Prefix
}

// Open makes a device, which must not exist yet. Resume makes it ready.
func Open(name string, queues int) (*Device, error) {
	d := &Device{Name: name}
	for i := range queues {
		fd, err := attach(name, i == 0)
		if err != nil {
			d.Close()
			return nil, explain(name, err)
		}
		d.Queues = append(d.Queues, &Queue{fd: fd})
	}
	return d, nil
}

// Resume makes the queues ready to be read, again if they were interrupted. Nothing may be
// using them. What the host has sent meanwhile is still there.
func (d *Device) Resume(offload bool) (err error) {
	for _, queue := range d.Queues {
		if queue.Interrupt(); err == nil {
			queue.watch, err = ready.New(queue.fd)
		}
	}
	set := func(flags int) bool { return unix.IoctlSetInt(d.Queues[0].fd, unix.TUNSETOFFLOAD, flags) == nil }
	const tcp, udp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6, unix.TUN_F_USO4 | unix.TUN_F_USO6
	d.Offload.UDP = offload && set(tcp|udp) // from Linux 6.2
	if d.Offload.TCP = d.Offload.UDP || offload && set(tcp); !d.Offload.TCP {
		set(0)
	}
	return err
}

func attach(name string, create bool) (int, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return 0, err
	}
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_MULTI_QUEUE)
	if create {
		flags |= unix.IFF_TUN_EXCL
	}
	request.SetUint16(flags)
	fd, err := unix.Open(clonePath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd) // nothing was written
		return 0, err
	}
	return fd, nil
}

func explain(name string, err error) error {
	const mappingOnly = `or set device = "none" in [tunnel] to run without one`
	switch {
	case errors.Is(err, unix.EACCES): // as where no udev has opened it to all
		return fmt.Errorf("making the tunnel device %s needs root or CAP_NET_ADMIN, and the right to open %s, whose usual mode is 0666; run with sudo, %s (%w)", name, clonePath, mappingOnly, err)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("making the tunnel device %s needs root or CAP_NET_ADMIN; run with sudo, %s (%w)", name, mappingOnly, err)
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("this host has no %s; load the tun module or pass the device to the container, %s (%w)", clonePath, mappingOnly, err)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("a device named %s exists already; stop the node that has it, or set another device in [tunnel] (%w)", name, err)
	default:
		return fmt.Errorf("make the tunnel device %s: %w", name, err)
	}
}

// Close removes the device. Nothing may be using its queues.
func (d *Device) Close() {
	for _, queue := range d.Queues {
		queue.Interrupt()
		_ = unix.Close(queue.fd) // a device has nothing to flush
	}
	d.Queues = nil
}
