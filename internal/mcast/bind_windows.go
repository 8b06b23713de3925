package mcast

import (
	"net"
	"net/netip"
)

// bindGroup opens a shared socket on the group's port. Windows cannot bind a
// group's address, and gives each socket only the groups that it has joined.
func bindGroup(group netip.AddrPort, _ *net.Interface) (*net.UDPConn, error) {
	return net.ListenUDP(network(group.Addr()), net.UDPAddrFromAddrPort(group))
}
