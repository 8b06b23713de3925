package database

import (
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// boundRetransmission covers what keep-alive does not: data that is never acknowledged.
func boundRetransmission(network, _ string, conn syscall.RawConn) error {
	if !strings.HasPrefix(network, "tcp") {
		return nil
	}
	return conn.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds())) // or the system's bound holds
	})
}
