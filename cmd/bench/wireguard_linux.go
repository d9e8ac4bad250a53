package main

import (
	"bufio"
	"crypto/ecdh"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"
)

const (
	wireguardProgram = "wireguard-go"
	wireguardPort    = 51820
)

// startWireguard has nothing to tune: wireguard-go finds the offloads and uses every core.
func (b *bench) startWireguard(t *tunnel, mtu int) (err error) {
	var keys [2]*ecdh.PrivateKey
	for side := range keys {
		if keys[side], err = ecdh.X25519().GenerateKey(rand.Reader); err != nil {
			return err
		}
	}
	for side, host := range b.hosts {
		// The name is also that of a socket in a folder that the whole machine shares.
		device := fmt.Sprintf("wg%s%d", host.Name, os.Getpid())
		cmd := exec.Command(wireguardProgram, "--foreground", device)
		cmd.Env = append(os.Environ(), "WG_PROCESS_FOREGROUND=1")
		process, err := host.Start(cmd)
		if err != nil {
			return err
		}
		t.processes = append(t.processes, process)
		settings := fmt.Sprintf("private_key=%x\nlisten_port=%d\npublic_key=%x\nendpoint=%v:%d\nallowed_ip=%v/32\n",
			keys[side].Bytes(), wireguardPort, keys[1-side].PublicKey().Bytes(), t.outer(1-side), wireguardPort, t.inner(1-side))
		if err := b.retry(func() error { return configureWireguard(device, settings) }); err != nil {
			return err
		}
		link, err := host.Netlink.LinkByName(device)
		if err != nil {
			return err
		}
		if err := errors.Join(host.Netlink.LinkSetMTU(link, mtu), host.PutAddress(device, netip.PrefixFrom(t.inner(side), 24))); err != nil {
			return err
		}
	}
	return nil
}

// configureWireguard speaks WireGuard's text protocol, which spares the user the wg tool.
func configureWireguard(device, settings string) error {
	conn, err := net.Dial("unix", "/var/run/wireguard/"+device+".sock")
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if _, err := fmt.Fprintf(conn, "set=1\n%s\n", settings); err != nil {
		return err
	}
	answer, err := bufio.NewReader(conn).ReadString('\n')
	if answer = strings.TrimSpace(answer); err == nil && answer != "errno=0" {
		return fmt.Errorf("its settings drew %q", answer)
	}
	return err
}
