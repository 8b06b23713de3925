// Package standin lets a test put simulated hosts in the place of this machine's
// network and clock. A part runs on such a host when it is given the name of that
// host's interface. The program itself registers none.
package standin

import (
	"net"
	"net/netip"
	"sync"
	"time"
)

// Host is a simulated machine with one interface.
type Host interface {
	// Interface returns the interface as it is now, and its address.
	Interface() (*net.Interface, netip.Addr)
	// ListenUDP opens a socket, which also joins at if that is a group. Port 0 takes a free one.
	ListenUDP(at netip.AddrPort) (UDPConn, error)
	// Now reads the host's clock.
	Now() time.Time
}

// UDPConn is the part of a [net.UDPConn] that a Host provides.
type UDPConn interface {
	net.Conn
	net.PacketConn
	ReadFromUDPAddrPort(b []byte) (int, netip.AddrPort, error)
	WriteToUDPAddrPort(b []byte, to netip.AddrPort) (int, error)
}

var hosts sync.Map // by the name of the interface

// Register makes a host known until remove is called.
func Register(iface string, h Host) (remove func()) {
	hosts.Store(iface, h)
	return func() { hosts.Delete(iface) }
}

// Find returns the host that has an interface, or nil for one of this machine's.
func Find(iface string) Host {
	found, _ := hosts.Load(iface)
	h, _ := found.(Host)
	return h
}

// Clock returns the clock of whichever machine has an interface.
func Clock(iface string) func() time.Time {
	if h := Find(iface); h != nil {
		return h.Now
	}
	return time.Now
}
