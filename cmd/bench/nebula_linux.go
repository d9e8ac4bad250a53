package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

const (
	nebulaProgram     = "nebula"
	nebulaCertProgram = "nebula-cert"
	nebulaPort        = 4242
)

// nebulaConfig has AES, both offloads, and socket buffers that do not overflow.
const nebulaConfig = `
pki: {ca: ca.crt, cert: %[1]s.crt, key: %[1]s.key}
static_host_map: {"%[2]v": ["%[3]v:%[4]d"]}
listen: {host: "%[5]v", port: %[4]d, udp_offloads: true, read_buffer: 10485760, write_buffer: 10485760}
tun: {dev: %[6]s, mtu: %[7]d, use_offloads: true, tx_queue: 1000}
routines: %[8]d
cipher: aes
logging: {level: warning}
firewall:
  outbound: [{port: any, proto: any, host: any}]
  inbound: [{port: any, proto: any, host: any}]
`

func (b *bench) startNebula(t *tunnel, mtu, routines int) error {
	dir, err := os.MkdirTemp(b.dir, "nebula-")
	if err != nil {
		return err
	}
	if err := nebulaCert(dir, "ca", "-name", "bench"); err != nil {
		return err
	}
	for side, host := range b.hosts {
		if err := nebulaCert(dir, "sign", "-name", host.Name, "-ip", t.inner(side).String()+"/24"); err != nil {
			return err
		}
		file := filepath.Join(dir, host.Name+".yml")
		config := fmt.Appendf(nil, nebulaConfig, host.Name, t.inner(1-side), t.outer(1-side), nebulaPort, t.outer(side), t.device(), mtu, routines)
		if err := os.WriteFile(file, config, 0o600); err != nil {
			return err
		}
		cmd := exec.Command(nebulaProgram, "-config", file)
		cmd.Dir = dir
		process, err := host.Start(cmd)
		if err != nil {
			return err
		}
		t.processes = append(t.processes, process)
	}
	return nil
}

func nebulaCert(dir string, args ...string) error {
	cmd := exec.Command(nebulaCertProgram, args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w %s", err, output)
	}
	return nil
}
