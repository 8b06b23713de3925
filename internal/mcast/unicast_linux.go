package mcast

import (
	"encoding/binary"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

const canPin = true

func pin(fd int, dest netip.Addr, ifi *net.Interface) error {
	if unix.BindToDevice(fd, ifi.Name) == nil {
		return nil
	}
	// Before Linux 5.7 that needs a privilege. For IPv6 this option yields to a better route.
	index := string(binary.BigEndian.AppendUint32(nil, uint32(ifi.Index)))
	if dest.Is4() {
		return unix.SetsockoptString(fd, unix.IPPROTO_IP, unix.IP_UNICAST_IF, index)
	}
	return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_IF, index)
}

// checkNextHop reports a host or router that does not answer ARP or neighbour discovery.
// The kernel drops what is sent to it, with no error. Where the kernel does not tell, all is taken to be well.
func checkNextHop(dest netip.Addr, ifi *net.Interface) error {
	family := unix.AF_INET6
	if dest.Is4() {
		family = unix.AF_INET
	}
	hop, ok := nextHop(family, dest, ifi)
	if !ok {
		return nil
	}
	table, _ := syscall.NetlinkRIB(unix.RTM_GETNEIGH, family)
	entries, _ := syscall.ParseNetlinkMessage(table)
	for _, m := range entries {
		// struct ndmsg has the interface at 4 and the state at 8.
		if m.Header.Type != unix.RTM_NEWNEIGH || len(m.Data) < unix.SizeofNdMsg || int(binary.NativeEndian.Uint32(m.Data[4:])) != ifi.Index ||
			binary.NativeEndian.Uint16(m.Data[8:])&(unix.NUD_INCOMPLETE|unix.NUD_FAILED) == 0 {
			continue
		}
		for kind, value := range attributes(m.Data[unix.SizeofNdMsg:]) {
			if addr, _ := netip.AddrFromSlice(value); kind == unix.NDA_DST && addr == hop {
				return fmt.Errorf("%v does not answer on %s, so nothing leaves; on a one-way link, send to a group, "+
					"or run: ip neigh replace %[1]v lladdr ITS-MAC-ADDRESS dev %[2]s", hop, ifi.Name)
			}
		}
	}
	return nil
}

// nextHop does what "ip route get DEST oif IFI" does (rtnetlink(7)).
func nextHop(family int, dest netip.Addr, ifi *net.Interface) (hop netip.Addr, ok bool) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return hop, false
	}
	defer unix.Close(fd)
	order := binary.NativeEndian
	request := make([]byte, unix.SizeofNlMsghdr+unix.SizeofRtMsg)
	request[unix.SizeofNlMsghdr], request[unix.SizeofNlMsghdr+1] = byte(family), byte(dest.BitLen())
	for kind, value := range map[uint16][]byte{unix.RTA_DST: dest.AsSlice(), unix.RTA_OIF: order.AppendUint32(nil, uint32(ifi.Index))} {
		request = append(order.AppendUint16(order.AppendUint16(request, uint16(unix.SizeofRtAttr+len(value))), kind), value...)
	}
	order.PutUint32(request, uint32(len(request)))
	order.PutUint16(request[4:], unix.RTM_GETROUTE)
	order.PutUint16(request[6:], unix.NLM_F_REQUEST)
	if unix.Sendto(fd, request, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}) != nil {
		return hop, false
	}
	answer := make([]byte, 4096)
	n, _, _ := unix.Recvfrom(fd, answer, unix.MSG_DONTWAIT) // the kernel has answered by now
	routes, _ := syscall.ParseNetlinkMessage(answer[:max(n, 0)])
	if len(routes) == 0 || routes[0].Header.Type != unix.RTM_NEWROUTE || len(routes[0].Data) < unix.SizeofRtMsg {
		return hop, false
	}
	for kind, value := range attributes(routes[0].Data[unix.SizeofRtMsg:]) {
		if kind == unix.RTA_GATEWAY {
			return netip.AddrFromSlice(value)
		}
	}
	return dest, true
}

// attributes yields the type and value of each struct rtattr.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			n := int(binary.NativeEndian.Uint16(b))
			if n < unix.SizeofRtAttr || n > len(b) || !yield(binary.NativeEndian.Uint16(b[2:]), b[unix.SizeofRtAttr:n]) {
				return
			}
			b = b[min((n+unix.RTA_ALIGNTO-1)&^(unix.RTA_ALIGNTO-1), len(b)):]
		}
	}
}
