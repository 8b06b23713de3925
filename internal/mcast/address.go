// Package mcast sends and receives UDP datagrams in batches, to multicast
// groups or to one host.
//
// Linux uses sendmmsg with segmentation offload (GSO) and recvmmsg with receive
// offload (GRO). Other systems use the portable path: one call a datagram.
// Unless an interface is named, everything stays on loopback.
package mcast

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
)

// DefaultGroup is where senders and receivers meet unless told otherwise. It
// lies in the organisation-local scope of RFC 2365.
var DefaultGroup = netip.MustParseAddrPort("239.192.70.67:4001")

// The values of Sender.Mode and Stats.Mode.
const (
	modeGSO      = "sendmmsg+gso"
	modeSendmmsg = "sendmmsg"
	modeGRO      = "recvmmsg+gro"
	modeRecvmmsg = "recvmmsg"
	modePortable = "portable"
)

const (
	ethernetHeader = 14
	ipv4Header     = 20
	ipv6Header     = 40
	udpHeader      = 8

	// DefaultMTU is Ethernet's. Jumbo frames have to be asked for, because every
	// receiver must be able to take them.
	DefaultMTU = 1500
)

// ParseGroup reads a multicast group or unicast address with its port. Without
// a port it takes that of DefaultGroup.
func ParseGroup(s string) (netip.AddrPort, error) {
	text := strings.TrimSpace(s)
	if rest, ok := strings.CutPrefix(text, "udp://"); ok {
		text = strings.TrimPrefix(rest, "@") // as media players write it
	}
	group, err := netip.ParseAddrPort(text)
	if err != nil {
		addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
		if err != nil {
			return netip.AddrPort{}, fmt.Errorf("%q is not an address and port such as %v or [ff15::1]:4001", s, DefaultGroup)
		}
		if tail := text[strings.LastIndexByte(text, ':')+1:]; addr.Is6() && len(tail) == 4 && strings.Trim(tail, "0123456789") == "" {
			return netip.AddrPort{}, fmt.Errorf("%q is ambiguous: put an IPv6 address in brackets, as in [ff15::1]:4001", s)
		}
		group = netip.AddrPortFrom(addr, DefaultGroup.Port())
	}
	if group.Port() == 0 {
		return netip.AddrPort{}, fmt.Errorf("%q has port 0: use 1 to 65535", s)
	}
	return unmap(group), nil
}

// Overhead returns the Ethernet, IP and UDP header bytes of a datagram to dest.
func Overhead(dest netip.Addr) int {
	if dest.Unmap().Is4() {
		return ethernetHeader + ipv4Header + udpHeader
	}
	return ethernetHeader + ipv6Header + udpHeader
}

// MaxDatagram returns the largest UDP payload that reaches dest unfragmented
// within an MTU, or an error if IP does not allow that MTU.
func MaxDatagram(dest netip.Addr, mtu int) (int, error) {
	least := 1280
	if dest.Unmap().Is4() {
		least = 576
	}
	if mtu < least || mtu > 65535 {
		return 0, fmt.Errorf("MTU %d is outside %d to 65535", mtu, least)
	}
	return mtu + ethernetHeader - Overhead(dest), nil
}

func unmap(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

// bare drops what would make two forms of one address compare unequal.
func bare(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

func network(addr netip.Addr) string {
	if addr.Is4() {
		return "udp4"
	}
	return "udp6"
}

func orDiscard(logger *slog.Logger) *slog.Logger {
	if logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	return logger
}
