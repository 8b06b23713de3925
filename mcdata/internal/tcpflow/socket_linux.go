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

// limit asks for two thirds, because the kernel doubles the value and wakes a
// writer when a third is free. A window above net.core.wmem_max is left to the
// kernel's own tuning, which may go higher.
func limit(conn *net.TCPConn, window int) {
	control(conn, func(fd int) {
		asked := window / 3 * 2
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, asked)
		if got, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF); err == nil && got < 2*asked {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BUF_LOCK, 0)
		}
	})
}

func lift(conn *net.TCPConn) { limit(conn, 1<<30) }

func watch(conn *net.TCPConn, patience time.Duration) {
	control(conn, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(patience.Milliseconds()))
	})
}
