package tcpflow

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// control ignores failures: the connection then works as any other does.
func control(conn *net.TCPConn, f func(fd int)) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

func measure(conn *net.TCPConn) (s sample, ok bool) {
	control(conn, func(fd int) {
		if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			s, ok = sample{info.Bytes_acked, time.Duration(min(info.Min_rtt, info.Rtt)) * time.Microsecond, int(info.Snd_mss)}, true
		}
	})
	return s, ok
}

// unacknowledged also counts the bytes that have not left yet.
func unacknowledged(conn *net.TCPConn) (n int, ok bool) {
	if conn != nil {
		control(conn, func(fd int) {
			queued, err := unix.IoctlGetUint32(fd, unix.SIOCOUTQ)
			n, ok = int(queued), err == nil
		})
	}
	return n, ok
}

func watch(conn *net.TCPConn, patience time.Duration) {
	control(conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(patience.Milliseconds()))
	})
}
