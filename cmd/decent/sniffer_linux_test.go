package main

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"github.com/lisp-decent/lisp-decent/cmd/internal/lab"
)

// A sniffer keeps all frames of one interface. The kernel queues each as it passes,
// so reading needs no goroutine and misses none.
type sniffer struct {
	t    *testing.T
	fd   int
	bare bool // the interface has no Ethernet header, so one is made up
}

func sniff(t *testing.T, h *lab.Host, link string) sniffer {
	t.Helper()
	const allProtocols = unix.ETH_P_ALL << 8 // in network order
	s := sniffer{t: t}
	check(t, h.Do(func() (err error) {
		s.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { _ = unix.Close(s.fd) })
	check(t, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	check(t, unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: allProtocols, Ifindex: must(h.Netlink.LinkByName(link)).Attrs().Index}))
	return s
}

func sniffTunnel(t *testing.T, h *lab.Host, device string) sniffer {
	t.Helper()
	s := sniff(t, h, device)
	s.bare = true
	return s
}

// frames returns what has passed since the last call.
func (s sniffer) frames() [][]byte {
	var all [][]byte
	for buffer := make([]byte, 1<<17); ; {
		n, err := unix.Read(s.fd, buffer)
		if err != nil {
			return all
		}
		var frame []byte
		if s.bare {
			frame = append(make([]byte, 12), map[byte][]byte{4: {0x08, 0x00}, 6: {0x86, 0xdd}}[buffer[0]>>4]...)
		}
		all = append(all, append(frame, buffer[:n]...))
	}
}

// datagrams returns those of the frames that are UDP to this port.
func (s sniffer) datagrams(port uint16) []datagram {
	var all []datagram
	for _, frame := range s.frames() {
		if d, ok := parseDatagram(frame); ok && d.to.Port() == port {
			all = append(all, d)
		}
	}
	return all
}

// save writes the frames to a pcap file, and returns its path.
func (s sniffer) save() string {
	file := must(os.Create(filepath.Join(s.t.TempDir(), "sniffed.pcap")))
	defer file.Close()
	writer := pcapgo.NewWriter(file)
	check(s.t, writer.WriteFileHeader(1<<17, layers.LinkTypeEthernet))
	for _, frame := range s.frames() {
		check(s.t, writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	return file.Name()
}
