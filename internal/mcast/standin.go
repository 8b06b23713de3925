package mcast

import (
	"errors"
	"net"
	"net/netip"
	"syscall"

	"example.com/flutecast/internal/standin"
)

// On a simulated host, the sockets take the portable path and have no options.
// All that lies above them, such as following the interface, is as on a real one.

func simulated(ifi *net.Interface) bool { return standin.Find(ifi.Name) != nil }

func simulatedLink(host standin.Host) link {
	ifi, addr := host.Interface()
	return link{ifi, []netip.Addr{addr}}
}

func simulatedOutlet(host standin.Host, ifi *net.Interface, source, dest netip.AddrPort) (*outlet, error) {
	conn, err := host.ListenUDP(source)
	if err != nil {
		return nil, err
	}
	return &outlet{plainWriter{conn, dest}, ifi, localAddr(conn)}, nil
}

type simulatedConn struct{ standin.UDPConn }

func (c simulatedConn) run(s *socket) error { return s.readEach(c.UDPConn) }
func (simulatedConn) lend() borrowed        { return nil }
func (simulatedConn) mode() string          { return modePortable }

func (simulatedConn) SyscallConn() (syscall.RawConn, error) { return nil, errors.ErrUnsupported }

func (c simulatedConn) ReadMsgUDPAddrPort(b, _ []byte) (n, controlBytes, flags int, from netip.AddrPort, err error) {
	n, from, err = c.ReadFromUDPAddrPort(b)
	return n, 0, 0, from, err
}
