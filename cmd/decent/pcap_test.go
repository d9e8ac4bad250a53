package main

import (
	"errors"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/lisp-decent/lisp-decent/cmd/internal/need"
)

const capturesVariable = "DECENT_CAPTURES"

// capture returns the path of a file of other implementations' packets.
func capture(t *testing.T, name string) string {
	t.Helper()
	dir := os.Getenv(capturesVariable)
	if dir == "" {
		need.Missing(t, "this test needs other implementations' packets; set %s to their folder", capturesVariable)
	}
	return filepath.Join(dir, name)
}

// A datagram is the outermost UDP packet of a frame.
type datagram struct {
	frame    int // counted from 1
	from, to netip.AddrPort
	payload  []byte
	outer    gopacket.NetworkLayer
	checksum uint16
}

func parseDatagram(frame []byte) (datagram, bool) {
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	udp, isUDP := p.Layer(layers.LayerTypeUDP).(*layers.UDP)
	if !isUDP {
		return datagram{}, false
	}
	source, destination := p.NetworkLayer().NetworkFlow().Endpoints()
	from, _ := netip.AddrFromSlice(source.Raw())
	to, _ := netip.AddrFromSlice(destination.Raw())
	return datagram{
		from: netip.AddrPortFrom(from, uint16(udp.SrcPort)), to: netip.AddrPortFrom(to, uint16(udp.DstPort)),
		payload: udp.Payload, outer: p.NetworkLayer(), checksum: udp.Checksum,
	}, true
}

func readDatagrams(t *testing.T, path string) []datagram {
	t.Helper()
	file, err := os.Open(path)
	check(t, err)
	defer file.Close()
	reader, err := pcapgo.NewReader(file)
	check(t, err)
	var all []datagram
	for number := 1; ; number++ {
		frame, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return all
		}
		check(t, err)
		if d, ok := parseDatagram(frame); ok {
			d.frame = number
			all = append(all, d)
		}
	}
}

// dissect returns these fields of each frame as tshark sees them.
func dissect(t *testing.T, path string, fields ...string) []map[string]string {
	t.Helper()
	args := []string{"-n", "-r", path, "-T", "fields"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	out, err := exec.Command(need.Program(t, "tshark"), args...).Output()
	check(t, err)
	var frames []map[string]string
	for line := range strings.Lines(string(out)) {
		frame := map[string]string{}
		for i, value := range strings.Split(strings.TrimSuffix(line, "\n"), "\t") {
			frame[fields[i]] = value
		}
		frames = append(frames, frame)
	}
	return frames
}
