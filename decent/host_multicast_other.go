//go:build !linux

package decent

import "errors"

// ListenMulticast implements [Network].
func (HostNetwork) ListenMulticast(MulticastConfig) (Socket, error) {
	return nil, errors.New("native multicast needs Linux")
}
