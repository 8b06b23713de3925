package mcast

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// Linux gives loopback no route to ff00::/8.
	loopbackCarriesIPv6Multicast = false

	readBufferSetting = "net.core.rmem_max"
)

// mmsghdr is struct mmsghdr. The calls are made here because x/net's batches
// allocate an address for every message received.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

func mmsg(trap, fd uintptr, msgs []mmsghdr, flags uintptr) (int, error) {
	for {
		n, _, errno := unix.Syscall6(trap, fd, uintptr(unsafe.Pointer(&msgs[0])), uintptr(len(msgs)), flags, 0, 0)
		if errno == 0 {
			return int(n), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// offloadControl is a control message with room for one int: a segment size.
type offloadControl struct {
	unix.Cmsghdr
	data [8]byte
}

// sockaddr holds a struct sockaddr_in or sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

func newSockaddr(a netip.AddrPort, ifi *net.Interface) (sa sockaddr) {
	binary.BigEndian.PutUint16(sa[2:], a.Port())
	if a.Addr().Is4() {
		binary.NativeEndian.PutUint16(sa[:], unix.AF_INET)
		copy(sa[4:], a.Addr().AsSlice())
		return sa
	}
	binary.NativeEndian.PutUint16(sa[:], unix.AF_INET6)
	copy(sa[8:], a.Addr().AsSlice())
	binary.NativeEndian.PutUint32(sa[24:], uint32(ifi.Index)) // ignored beyond link scope
	return sa
}

func (sa *sockaddr) addrPort() netip.AddrPort {
	port := binary.BigEndian.Uint16(sa[2:])
	if binary.NativeEndian.Uint16(sa[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(sa[4:8])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(sa[8:24])), port)
}

// detach moves a socket out of the runtime's poller, into a blocking file. In
// the poller, every datagram sent or received wakes an idle thread, whether or
// not a goroutine waits, and that costs more than the datagram itself.
func detach(conn *net.UDPConn) (*os.File, syscall.RawConn, error) {
	var twin int
	err := control(conn, func(fd int) (err error) {
		if err = unix.SetNonblock(fd, false); err == nil {
			twin, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	conn.Close()
	file := os.NewFile(uintptr(twin), "udp")
	raw, err := file.SyscallConn()
	return file, raw, err
}

// growReadBuffer asks for a receive buffer and returns the size granted.
func growReadBuffer(conn *net.UDPConn, size int) (granted int) {
	_ = control(conn, func(fd int) (err error) { // the size granted tells of any failure
		// Forcing passes the system's limit, and needs CAP_NET_ADMIN.
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
		}
		granted, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
		return err
	})
	return granted / 2 // Linux doubles the size, for its own bookkeeping
}

// kernelCounts returns the datagrams that found the socket's buffer full, and
// the bytes in it. Unlike SO_RXQ_OVFL, this also shows drops that no later datagram followed.
func kernelCounts(conn syscall.Conn) (drops, waiting uint64) {
	var info [unix.SK_MEMINFO_VARS]uint32 // kernels before 4.12 leave it at 0
	size := uint32(unsafe.Sizeof(info))
	_ = control(conn, func(fd int) error {
		_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		return nil
	})
	return uint64(info[unix.SK_MEMINFO_DROPS]), uint64(info[unix.SK_MEMINFO_RMEM_ALLOC])
}

func stampArrivals(conn syscall.Conn) {
	_ = control(conn, func(fd int) error { // without it, delays only seem longer
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
	})
}

// onlyOwnGroups stops a socket from hearing what other sockets have joined, on
// other interfaces or from other sources. IPv6 has the option since Linux 4.20.
func onlyOwnGroups(fd int, group netip.Addr) {
	if group.Is4() {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0)
	} else {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0)
	}
}

// joinHint explains "no buffer space available", which is how Linux reports
// its limits on memberships.
func joinHint(err error) string {
	if errors.Is(err, unix.ENOBUFS) {
		return " (raise net.ipv4.igmp_max_memberships, net.ipv4.igmp_max_msf or net.ipv6.mld_max_msf)"
	}
	return ""
}

func control(conn syscall.Conn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(int(fd)) }); err != nil {
		return err
	}
	return inner
}
